"""Stopping promptly on SIGTERM and Ctrl-C, with no process left behind.

A signal raises `Stopped` in the main thread, which saves checkpoints, removes unfinished files and
closes the cluster as it unwinds. A watcher has it raised again if it is swallowed, and ends
everything by force if all that takes too long.
"""

import atexit
import logging
import os
import select
import signal
import socket
import sys
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

GRACE_SECONDS = 6.0

_ECHO_SECONDS, _LOOK_SECONDS = 0.5, 0.05
_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Stopped(KeyboardInterrupt):
    def __init__(self, number: int):
        self.signal = signal.Signals(number)


class _Stop:
    """The first signal, and the exception that carries it."""

    def __init__(self) -> None:
        self.number = 0
        self.has_unwound = False
        self._raised: weakref.WeakSet[Stopped] = weakref.WeakSet()

    @property
    def must_raise(self) -> bool:
        """Whether no `Stopped` is under way, so that a signal must raise one.

        Python drops what a finaliser or a collector's callback raises. So do some libraries.
        """
        return not (self.has_unwound or self._raised)

    def handle(self, number: int, _: Any) -> None:
        self.number = self.number or number
        # Dask's threads log a traceback for a call that is cut short, as if something had failed.
        logging.disable()
        # A second exception would cut the clearing up short.
        if self.must_raise:
            raise self._exception()

    def _exception(self) -> Stopped:
        # Not a variable of `handle`, whose frame the traceback would keep alive.
        self._raised.add(stopped := Stopped(self.number))
        return stopped


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Raise `Stopped` on SIGTERM and Ctrl-C.

    After a signal, the process ends by that signal at exit, as shells and schedulers expect.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    stop, earlier_hook = _Stop(), sys.unraisablehook

    def report_dropped(dropped: Any) -> None:
        # After a signal it is `Stopped` itself, or the protest of a cluster that was half started.
        if not stop.number:
            earlier_hook(dropped)

    def end() -> None:
        _end_children()
        signal.signal(stop.number, signal.SIG_DFL)
        signal.raise_signal(stop.number)

    # Registered before any library's, so that it runs after them.
    atexit.register(end)
    receiver, wakeup = socket.socketpair()
    wakeup.setblocking(False)
    threading.Thread(target=_watch, args=(receiver, stop), daemon=True).start()
    earlier_fd = signal.set_wakeup_fd(wakeup.fileno())
    sys.unraisablehook = report_dropped
    earlier = {number: signal.signal(number, stop.handle) for number in _SIGNALS}
    try:
        yield
    finally:
        if stop.number:
            stop.has_unwound = True
            wakeup.detach()  # The watcher stays, since a task's thread may hold up the exit.
            raise Stopped(stop.number)
        atexit.unregister(end)
        for number, handler in earlier.items():
            signal.signal(number, handler)
        sys.unraisablehook = earlier_hook
        signal.set_wakeup_fd(earlier_fd)
        wakeup.close()


@contextmanager
def shielding_children() -> Iterator[None]:
    """Keep Ctrl-C from the processes started inside, and from any that later replace them.

    A terminal signals all of them. Each would print a traceback, and be restarted by its nanny.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    # Starting it unblocks the signal, so it must already run.
    resource_tracker.ensure_running()
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


def _watch(receiver: socket.socket, stop: _Stop) -> None:
    """Wait for a signal, and end the process by force if it has not stopped after a grace period.

    Python runs a handler only between calls, and one call into BLAS can take minutes.
    """
    with receiver:
        while (first := receiver.recv(1)) and first[0] not in _SIGNALS:
            pass
        if not first:
            return
        start = time.monotonic()
        while (waited := time.monotonic() - start) < GRACE_SECONDS:
            time.sleep(_LOOK_SECONDS)
            later = receiver.recv(4096) if select.select([receiver], [], [], 0)[0] else b""
            # A second Ctrl-C ends the wait, but not an echo: `timeout` sends its signal twice.
            if first[0] == signal.SIGINT and signal.SIGINT in later and waited > _ECHO_SECONDS:
                break
            if stop.number and stop.must_raise:
                _signal_again()
    _end_children()
    os._exit(128 + first[0])


def _signal_again() -> None:
    """Signal the main thread with SIGTERM, which the watcher cannot mistake for a second Ctrl-C."""
    if hasattr(signal, "pthread_kill"):  # This also wakes a thread that waits.
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
    else:
        signal.raise_signal(signal.SIGTERM)


def _end_children() -> None:
    # Only a local cluster starts processes, and it has loaded psutil.
    psutil = sys.modules.get("psutil")
    for child in psutil.Process().children(recursive=True) if psutil else ():
        with suppress(Exception):
            # That one clears the others' semaphores, and ends by itself once they are gone.
            if "resource_tracker" not in " ".join(child.cmdline()):
                child.kill()
