"""The version, and a name for this build that changes with every change to the source."""

import hashlib
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

from dscen.errors import DscenError

__version__ = "0.3.0"


def this_build() -> str:
    """Name the version and its source, as in "0.3.0+3f9a1c0e5b7d"."""
    return f"{__version__}+{source_digest()}"


@cache
def source_digest() -> str:
    """Digest the package's modules, wherever they are installed and however their lines end."""
    from importlib.resources import files

    digest = hashlib.sha256()
    for name, source in _modules_in(files("dscen"), ""):
        digest.update(name.encode())
        digest.update(hashlib.sha256(source.replace(b"\r\n", b"\n")).digest())
    return digest.hexdigest()[:12]


def call_on_build(build: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function on a worker, unless the worker has another build than its client."""
    if build != this_build():
        raise DscenError(
            f"A worker has dscen {this_build()}, but the client has {build}.\n"
            "Install the same build everywhere."
        )
    return function(*arguments)


def _modules_in(folder: Any, prefix: str) -> Iterator[tuple[str, bytes]]:
    # What cannot be imported, such as an editor's backup, is no part of the build.
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith(".py") and entry.name.removesuffix(".py").isidentifier():
            yield prefix + entry.name, entry.read_bytes()
        elif entry.name.isidentifier() and entry.name != "__pycache__" and entry.is_dir():
            yield from _modules_in(entry, f"{prefix}{entry.name}/")
