"""Running a study's tasks on Dask, and keeping each result as it arrives so that a run resumes."""

import argparse
import json
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask
import distributed
import pandas as pd
from dask.callbacks import Callback

from workflows.studies.trial import CAPPED, METHODS, Stopping

Record = dict[str, Any]
FORMAT = 1


class Journal:
    """A file of JSON lines: the study's settings, then a record a task. Only the client writes."""

    def __init__(self, path: Path, settings: dict[str, Any], key: Sequence[str]):
        self._path, self._key = path, key
        self.records: dict[tuple, Record] = {}
        header = {"format": FORMAT, **settings}
        text = path.read_text() if path.exists() else ""
        *lines, unfinished = text.split("\n")
        if not lines:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(header) + "\n")
            return
        if json.loads(lines[0]) != header:
            raise ValueError(
                f"{path} holds a run with {lines[0]}, and this one has {json.dumps(header)}. "
                "Repeat those settings, or choose another --output."
            )
        if unfinished:  # The last run was killed while it wrote.
            with path.open("r+") as file:
                file.truncate(len(text) - len(unfinished))
        for line in lines[1:]:
            self._remember(json.loads(line))

    def settled(self, key: tuple, time_limit: float) -> bool:
        """Whether the task has a result, or failed in a way that another try would repeat."""
        record = self.records.get(key, {"status": "crashed"})
        if record["status"] == "time limit":
            return record["seconds"] >= time_limit
        return record["status"] != "crashed"

    def run(self, task: Callable[..., Record], arguments: Sequence[tuple]) -> None:
        """Call `task` with each of the arguments, on the current Dask client or scheduler."""
        calls = [dask.delayed(task, pure=False)(*each) for each in arguments]
        try:
            client = distributed.default_client()
        except ValueError:
            keys = {call.key for call in calls}
            with Callback(posttask=lambda key, record, *_: key in keys and self._add(record)):
                dask.compute(*calls, chunksize=1)
        else:
            for future in distributed.as_completed(client.compute(calls)):
                self._add(future.result())

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame([self.records[key] for key in sorted(self.records)])

    def _add(self, record: Record) -> None:
        with self._path.open("a") as file:
            file.write(json.dumps(record) + "\n")
        self._remember(record)

    def _remember(self, record: Record) -> None:
        self.records[tuple(record[name] for name in self._key)] = record


def positive(kind: type) -> Callable[[str], Any]:
    def positive_number(text: str) -> Any:
        if not 0 < kind(text) < float("inf"):
            raise ValueError(text)
        return kind(text)

    return positive_number


def add_shared_flags(
    parser: argparse.ArgumentParser, *, output: str, methods: Sequence[str] = METHODS
) -> None:
    add = parser.add_argument
    add("--output", type=Path, default=Path(output), help="a run resumes from this folder")
    add("--methods", nargs="+", choices=methods, default=list(methods))
    add("--cap", type=positive(int), default=Stopping.cap, help=f"steps of ghtp and {CAPPED}")
    add(
        "--tol",
        type=positive(float),
        default=Stopping.tol,
        help="residual that stops them and omp-classic",
    )
    add("--time-limit", type=positive(float), help="CPU seconds for one method on one data set")
    add("--scheduler", help="sync, threads, processes or an address (default: Dask's choice)")
    add("--report-only", action="store_true", help="only write the tables and plots")


@contextmanager
def on_scheduler(choice: str | None) -> Iterator[None]:
    choice = choice or dask.config.get("scheduler-address", None)
    if choice is None:
        yield
    elif choice in ("sync", "threads", "processes"):
        with dask.config.set(scheduler=choice):
            yield
    else:
        with distributed.Client(choice):
            yield


def run_command(study: Callable[[], Journal]) -> int:
    """The exit status: 2 for bad input, which gets a message, and 1 if a trial crashed."""
    try:
        journal = study()
    except (ValueError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return int(any(record["status"] == "crashed" for record in journal.records.values()))
