"""The version, and a name for this build that changes with every change to the source."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from dscen.errors import DscenError

__version__ = "0.3.0"


def this_build() -> str:
    """Name the version and its source, as in "0.3.0+3f9a1c0e5b7d"."""
    return f"{__version__}+{source_digest()}"


@cache
def source_digest() -> str:
    """Digest the package's modules, wherever they are installed and however their lines end."""
    digest, package = hashlib.sha256(), Path(__file__).parent
    for module in sorted(path.relative_to(package) for path in package.rglob("*.py")):
        # What cannot be imported, such as an editor's backup, is no part of the build.
        if all(name.isidentifier() for name in module.with_suffix("").parts):
            source = (package / module).read_bytes().replace(b"\r\n", b"\n")
            digest.update(module.as_posix().encode() + hashlib.sha256(source).digest())
    return digest.hexdigest()[:12]


def call_on_build(build: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function on a worker, unless the worker has another build than its client."""
    if build != this_build():
        raise DscenError(
            f"A worker has dscen {this_build()}, but the client has {build}.\n"
            "Install the same build everywhere."
        )
    return function(*arguments)
