"""Finding the caller's Dask scheduler."""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import dask.base
import dask.threaded

if TYPE_CHECKING:
    from distributed import Client


def current_scheduler() -> Callable[..., Any]:
    """The `get` function that `dask.compute` would use, with threads as the default."""
    setting = dask.config.get("scheduler", None)
    # Dask would import `distributed`, which is slow, just to see that it has no client.
    if "distributed" not in sys.modules:
        if not setting:
            return dask.threaded.get
        if isinstance(setting, str) and setting.lower() in dask.base.named_schedulers:
            return dask.base.named_schedulers[setting.lower()]
    return dask.base.get_scheduler() or dask.threaded.get


def client_of(get: Callable[..., Any]) -> "Client | None":
    """The client behind a `get` function, if it is a cluster's."""
    owner = getattr(get, "__self__", None)
    distributed = sys.modules.get("distributed")
    return owner if distributed and isinstance(owner, distributed.Client) else None
