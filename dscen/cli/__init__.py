"""The `dscen` command."""

import gc
import json
import os
import sys
import traceback
from collections.abc import Sequence
from contextlib import redirect_stdout

from dscen.cli.flags import parse
from dscen.cli.signals import Stopped, stopping_on_signals
from dscen.cli.streams import Outcome, Redactor, guarded_stderr
from dscen.errors import DscenError
from dscen.phrases import plain

FAILED, BAD_INPUT = 1, 2


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and give its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    redactor = Redactor(words)
    with guarded_stderr(redactor):
        arguments = parse(words)
        try:
            # Whatever a library prints must not get into the summary or the JSON.
            with stopping_on_signals(), redirect_stdout(sys.stderr):
                from dscen.cli.commands import run

                if argv is None:  # The process is ours, and the modules' objects never die.
                    gc.freeze()

                outcome = run(arguments)
            return _show(outcome, redactor, as_json=arguments.json)
        except Stopped as stop:
            resumable = getattr(arguments, "checkpoint", None)
            advice = " The same command goes on from the checkpoint." if resumable else ""
            print(f"Stopped by {stop.signal.name}.{advice}", file=sys.stderr)
            return 128 + stop.signal
        except Exception as error:
            return _explain(error)


def _show(outcome: Outcome, redactor: Redactor, *, as_json: bool) -> int:
    facts = plain(outcome.facts, strict=True, text=redactor)
    text = json.dumps(facts) if as_json else redactor(outcome.summary)
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        # The reader, such as `head`, has what it wanted. Python would complain again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return outcome.status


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
