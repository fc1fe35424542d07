"""Trying again after a transient error, and explaining a lasting one."""

import errno
import time
from collections.abc import Callable
from typing import TypeVar

from dscen.errors import DscenError
from dscen.io.redaction import redact, redact_about

T = TypeVar("T")

WAITS = (0.1, 0.4, 1.5, 4.0)
"""Seconds before each new attempt."""
PATIENCE = 20.0
"""No attempt starts later than this after the first: most clients have retried by themselves."""

_NO_ROOM = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}
_WRONG_REQUEST = {errno.EINVAL, errno.EROFS, errno.ENAMETOOLONG, errno.ELOOP, errno.ENOTEMPTY}
_WRONG_PATH = (FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError)
# By name, since the packages that define them are optional.
_NO_ACCESS = {"NoCredentialsError", "PartialCredentialsError", "ProfileNotFound"}
_MALFORMED = {"ParamValidationError", "InvalidURL", "InvalidUrlClientError"}
_NETWORK_PACKAGES = {"aiobotocore", "aiohttp", "botocore", "gcsfs", "azure", "http", "urllib3"}


class StorageError(DscenError, OSError):
    """A disk or server failed, though the request was sound."""


class AccessError(DscenError):
    """The permissions or the credentials do not allow the request."""


def with_retries(action: Callable[[], T], *, verb: str, url: str) -> T:
    """Make a request, and again after a transient error. This is dscen's one place to retry.

    What it raises at last holds no credentials. A `DscenError` is final: it is bad input, or a
    request that has had its retries.
    """
    deadline = time.monotonic() + PATIENCE
    for wait in (*WAITS, None):
        try:
            return action()
        except (DscenError, MemoryError):
            raise
        except Exception as error:
            if wait is None or not is_transient(error) or time.monotonic() > deadline:
                failure = explain(error, verb=verb, url=url)
                break
        time.sleep(wait)
    raise failure  # Out here, so that the library's own message is not chained to it.


def is_transient(error: Exception) -> bool:
    """Tell whether the same request may succeed a moment later."""
    error = true_cause(error)
    if (status := _status(error)) is not None:
        return status >= 500 or status in (408, 429)
    if _is_refusal(error) or isinstance(error, _WRONG_PATH):
        return False
    if isinstance(error, OSError):
        return error.errno not in _NO_ROOM | _WRONG_REQUEST
    is_malformed = type(error).__name__ in _MALFORMED
    return _package(error) in _NETWORK_PACKAGES and not is_malformed


def true_cause(error: Exception) -> Exception:
    """Return the failure that fsspec's HTTP file system reports as an absent file, if it is one."""
    cause = error.__cause__
    if not isinstance(error, FileNotFoundError) or not isinstance(cause, Exception):
        return error
    is_from_web = _package(cause) == "aiohttp" or isinstance(cause, TimeoutError | ConnectionError)
    return cause if is_from_web and _status(cause) != 404 else error


def explain(error: Exception, *, verb: str, url: str) -> DscenError:
    """Return the error to show in place of a library's or the system's."""
    error = true_cause(error)
    cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
    symptom = f"Cannot {verb} {redact(url)}: {redact_about(cause, url).rstrip('.')}."
    if getattr(error, "errno", None) in _NO_ROOM:
        advice = "Free some space, or write elsewhere. What was there before is unchanged."
    elif isinstance(error, ImportError):
        return DscenError(f"{symptom}\nA package for its protocol is missing.")
    elif is_transient(error):
        advice = "Trying again did not help. Check the disk, or the network and the endpoint."
    elif _is_refusal(error):
        access = "credentials; docs/storage.md tells how" if "://" in url else "permissions"
        return AccessError(f"{symptom}\nCheck the {access}.")
    else:
        return DscenError(f"{symptom}\nCheck the path or URL.")
    failure = StorageError(f"{symptom}\n{advice}")
    failure.errno = getattr(error, "errno", None)
    return failure


def _is_refusal(error: Exception) -> bool:
    return (
        isinstance(error, PermissionError)
        or type(error).__name__ in _NO_ACCESS
        or _status(error) in (401, 403)
    )


def _status(error: BaseException) -> int | None:
    """Return the HTTP status behind an error, as aiohttp, Azure's libraries and gcsfs give it."""
    if type(error) is OSError and str(error).startswith("Forbidden"):
        return 403
    names = ["code"] if _package(error) == "gcsfs" else ["status", "status_code"]
    found = (str(getattr(error, name, "")) for name in names)
    return next((int(status) for status in found if status.isdecimal()), None)


def _package(error: BaseException) -> str:
    return type(error).__module__.partition(".")[0]
