"""The `dscen` command. What it prints holds no credentials, and nothing that a terminal obeys."""

import gc
import json
import os
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any

from dscen.cli.flags import parse
from dscen.cli.signals import Stopped, stopping_on_signals
from dscen.errors import DscenError, DscenWarning, printable
from dscen.io.redaction import redact, redact_about
from dscen.phrases import plain

FAILED, BAD_INPUT = 1, 2


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and give its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    redactor = _Redactor(words)
    with _guarded_stderr(redactor):
        arguments = parse(words)
        try:
            # Whatever a library prints must not get into the summary or the JSON.
            with stopping_on_signals(), redirect_stdout(sys.stderr):
                from dscen.cli.commands import run

                if argv is None:  # The process is ours, and the modules' objects never die.
                    gc.freeze()

                summary, facts, status = run(arguments)
            if arguments.json:
                _show(json.dumps(plain(facts, strict=True, text=redactor)))
            else:
                _show(printable(redactor(summary)))
            return status
        except Stopped as stop:
            resumable = getattr(arguments, "checkpoint", None)
            advice = " The same command goes on from the checkpoint." if resumable else ""
            print(f"Stopped by {stop.signal.name}.{advice}", file=sys.stderr)
            return 128 + stop.signal
        except Exception as error:
            return _explain(error)


def _show(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        # The reader, such as `head`, has what it wanted. Python would complain again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _explain(error: Exception) -> int:
    if isinstance(error, MemoryError):
        message = "Out of memory. `dscen plan` shows what the job needs, and how to need less."
    elif isinstance(error, DscenError | OSError):
        message = str(error)
    else:
        print("".join(traceback.format_exception(error)), end="", file=sys.stderr)
        message = f"dscen failed unexpectedly with the {type(error).__name__} above."
    print(f"error: {message}", file=sys.stderr)
    # A full disk or a lost cluster is explained like bad input, but a rerun may well succeed.
    is_failure = isinstance(error, OSError | RuntimeError) or not isinstance(error, DscenError)
    return FAILED if is_failure else BAD_INPUT


class _Redactor:
    """Hides credentials, also where a library quotes bits of the command's URLs."""

    def __init__(self, words: Sequence[str]):
        self._urls = [word for word in words if "://" in word]

    def __call__(self, text: str) -> str:
        for url in self._urls:
            text = redact_about(text, url)
        return redact(text)


class _GuardedStream:
    def __init__(self, stream: Any, redactor: _Redactor):
        self._stream, self._redactor = stream, redactor

    def write(self, text: str) -> int:
        start = "\r" if text.startswith("\r") else ""  # A progress bar is drawn over itself.
        self._stream.write(start + printable(self._redactor(text[len(start) :])))
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def _guarded_stderr(redactor: _Redactor) -> Iterator[None]:
    """Redact all of standard error, libraries' logs too, and show dscen's warnings as one line."""
    stderr = sys.stderr
    stream: Any = _GuardedStream(stderr, redactor)
    with redirect_stderr(stream), warnings.catch_warnings():
        show_others = warnings.showwarning
        shown: set[str] = set()

        def show(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
            if not issubclass(category, DscenWarning):
                show_others(message, category, *where, **more)
            elif str(message) not in shown:
                shown.add(str(message))
                # On a terminal, a progress bar may be on this line.
                stderr.write("\r\x1b[K" if stderr.isatty() else "")
                print(f"warning: {message}", file=stream)

        warnings.showwarning = show
        warnings.simplefilter("always", DscenWarning)
        yield
