"""Scheduler choices that overlap in time, as those of a web service's threads do.

Dask has one configuration for the process, and `dask.config.set` restores what it found. That
leaves a wrong scheduler behind for good unless the blocks end in the reverse order of their starts.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import dask

_NANNY_NAMES = ("PYTHONHASHSEED", "__DASK_PARENT_PID")


@dataclass(frozen=True, eq=False)
class _Choice:
    name: str
    get: Callable[..., Any]


@dataclass
class _Blocks:
    """The `use_scheduler` blocks under way, and what the process had before the first of them."""

    count: int = 0
    choices: list[_Choice] = field(default_factory=list)
    setting: dict[str, Any] = field(default_factory=dict)
    environment: dict[str, str | None] = field(default_factory=dict)


_lock = threading.Lock()
_blocks = _Blocks()
_own: ContextVar[tuple[_Choice, ...]] = ContextVar("own", default=())


@contextmanager
def settings_restored() -> Iterator[None]:
    """Restore Dask's scheduler and the environment once the last such block has ended.

    A new client sets the scheduler. A nanny puts its workers' limits on threads and memory into
    this process's environment.
    """
    with _lock:
        if _blocks.count == 0:
            names = [*_NANNY_NAMES, *dask.config.get("distributed.nanny.pre-spawn-environ", {})]
            _blocks.environment = {name: os.environ.get(name) for name in names}
            _blocks.setting = {k: v for k, v in dask.config.config.items() if k == "scheduler"}
        _blocks.count += 1
    try:
        yield
    finally:
        with _lock:
            _blocks.count -= 1
            _configure()
            if _blocks.count == 0:
                _restore_environment()


def _restore_environment() -> None:
    for name, value in _blocks.environment.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


@contextmanager
def chosen(name: str, get: Callable[..., Any]) -> Iterator[None]:
    """Make a scheduler Dask's default and this thread's own. Use it in `settings_restored`."""
    choice, earlier = _Choice(name, get), _own.get()
    with _lock:
        _blocks.choices.append(choice)
        _configure()
    _own.set((*earlier, choice))
    try:
        yield
    finally:
        _own.set(earlier)
        with _lock:
            _blocks.choices.remove(choice)
            _configure()


def contested_choice() -> Callable[..., Any] | None:
    """Return this thread's scheduler, if another thread has chosen one too."""
    with _lock:
        own = [choice for choice in _own.get() if choice in _blocks.choices]
        return own[-1].get if own and len(own) < len(_blocks.choices) else None


def _configure() -> None:
    if _blocks.choices:
        dask.config.config["scheduler"] = _blocks.choices[-1].name
    elif _blocks.setting:
        dask.config.config.update(_blocks.setting)
    else:
        dask.config.config.pop("scheduler", None)
