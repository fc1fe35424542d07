"""What a command prints, kept free of credentials."""

import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stderr
from dataclasses import dataclass
from typing import Any

from dscen.errors import DscenWarning
from dscen.io.redaction import redact, redact_about


@dataclass(frozen=True)
class Outcome:
    """A command's result, for a reader and for --json."""

    summary: str
    facts: Mapping[str, Any]
    status: int = 0


class Redactor:
    """Hides credentials, also where a library quotes pieces of the command's URLs."""

    def __init__(self, words: Sequence[str]):
        self._urls = [word for word in words if "://" in word]

    def __call__(self, text: str) -> str:
        for url in self._urls:
            text = redact_about(text, url)
        return redact(text)


class _RedactedStream:
    def __init__(self, stream: Any, redactor: Redactor):
        self._stream, self._redactor = stream, redactor

    def write(self, text: str) -> int:
        self._stream.write(self._redactor(text))
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def guarded_stderr(redactor: Redactor) -> Iterator[None]:
    """Redact all of standard error, libraries' logs too, and show dscen's warnings as one line."""
    stream: Any = _RedactedStream(sys.stderr, redactor)
    with redirect_stderr(stream), warnings.catch_warnings():
        show_others = warnings.showwarning
        shown: set[str] = set()

        def show(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
            if not issubclass(category, DscenWarning):
                show_others(message, category, *where, **more)
            elif str(message) not in shown:
                shown.add(str(message))
                # On a terminal, a progress bar may be on this line.
                erase_line = "\r\x1b[K" if stream.isatty() else ""
                print(f"{erase_line}warning: {message}", file=stream)

        warnings.showwarning = show
        warnings.simplefilter("always", DscenWarning)
        yield
