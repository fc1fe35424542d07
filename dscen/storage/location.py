"""A path or URL that workers can use too."""

import os
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any, TypeVar

from dscen.errors import DscenError, import_extra
from dscen.storage.redaction import redact, redact_about
from dscen.storage.retries import with_retries

T = TypeVar("T")

_URL = re.compile(r"([a-zA-Z][\w+.-]*::)*[a-zA-Z][\w+.-]+://")
_ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)
_VERSION_FIELDS = ("ETag", "etag", "md5Hash", "generation", "mtime", "LastModified", "created")


@dataclass(frozen=True, repr=False)
class Location:
    """An absolute path or a URL. It prints without credentials, and retries passing errors."""

    root: str
    key: str = ""
    """The path below `root`, kept apart since a URL may end in a query or be chained."""
    given_fs: Any = field(default=None, compare=False)
    """The file system of a store that the user opened; else the URL says which."""

    @classmethod
    def of(cls, path: "str | os.PathLike[str] | Location") -> "Location":
        if isinstance(path, Location):
            return path
        text = os.fspath(path).removeprefix("file://")
        if _URL.match(text):
            return cls(text.rstrip("/"))
        if "\0" in text or not text:
            raise DscenError(f"{text!r} is not a path. Name a file, a folder or a URL.")
        # Not `resolve`: the name of a link, and so its extension, is what the user chose.
        return cls(str(Path(os.path.expanduser(text)).absolute()))  # noqa: PTH111

    def __truediv__(self, key: str) -> "Location":
        return replace(self, key=_join(self.key, key))

    def __str__(self) -> str:
        return redact(self.url)

    __repr__ = __str__

    def __reduce__(self) -> tuple[Any, ...]:
        # Each worker connects by itself, with the credentials of its own environment.
        return Location, (self.root, self.key, self.given_fs)

    @property
    def resolved(self) -> str:
        """The same for all paths that lead to one file."""
        return Path(self.path).resolve().as_posix() if self.is_local else self.url

    def holds(self, other: "Location") -> bool:
        """Whether the other place is this one, or lies inside it."""
        return f"{other.resolved}/".startswith(f"{self.resolved}/")

    @property
    def is_local(self) -> bool:
        return self.given_fs is None and not _URL.match(self.root)

    @property
    def url(self) -> str:
        """With any credentials that it holds: never for a message."""
        return _join(self.root, self.key)

    @property
    def suffix(self) -> str:
        """The extension, in lower case and with its dot."""
        return Path(self.url if self.is_local else self.url.partition("?")[0]).suffix.lower()

    @property
    def fs(self) -> Any:
        return self._connection[0]

    @property
    def path(self) -> str:
        """What `fs` calls this location."""
        return self._path_of("")

    def attempt(self, verb: str, action: Callable[[], T]) -> T:
        """Run `action` with retries; an error says "Cannot <verb> <this location>"."""
        return with_retries(action, verb=verb, url=self.url)

    def exists(self) -> bool:
        return self._info() is not None

    def is_dir(self) -> bool:
        return (self._info() or {}).get("type") == "directory"

    def size(self) -> int:
        """The bytes in this file; 0 for a folder or for nothing."""
        return int((self._info() or {}).get("size") or 0)

    def read(self, key: str = "", start: int = 0, length: int | None = None) -> bytes | None:
        """The file at `key` below here, or `None` if it is absent.

        With `length`, only that many bytes from `start`, which counts from the end if negative.
        """
        path = self._path_of(key)

        def read() -> bytes:
            if self.is_local:
                return _read_file(path, start, length)
            end = None if length is None or start < 0 else start + length
            data = bytes(self.fs.cat_file(path, start=start or None, end=end))
            # Some web servers ignore a range, and send everything.
            return data if length is None or len(data) <= length else data[start:end]

        return with_retries(partial(_unless_absent, read), verb="read", url=_join(self.url, key))

    def open(self) -> IO[bytes]:
        """For reading. Reads from the open file are not retried by dscen."""
        if self.is_local:
            return self.attempt("read", lambda: Path(self.path).open("rb"))
        return self.attempt("read", lambda: self._fresh_fs().open(self.path, "rb"))

    def write(self, data: bytes) -> None:
        """Write a file inside something unfinished. Elsewhere, use `write_atomically`."""

        def write() -> None:
            if self.is_local:
                Path(self.path).parent.mkdir(parents=True, exist_ok=True)
                Path(self.path).write_bytes(data)
            else:
                self.make_parent()
                self.fs.pipe_file(self.path, data)

        self.attempt("write", write)

    def make_parent(self) -> None:
        """Make the folder above, on a remote file system that has folders."""
        # The asynchronous ones are object stores, where this could only make a bucket.
        if not self.fs.async_impl:
            self.fs.makedirs(self.path.rpartition("/")[0], exist_ok=True)

    def remove(self) -> None:
        """Remove the file, or the folder with all in it, if there is one."""

        def remove() -> None:
            if not self.is_local:
                self._fresh_fs().rm(self.path, recursive=True)
            elif Path(self.path).is_dir() and not Path(self.path).is_symlink():
                shutil.rmtree(self.path)
            else:
                Path(self.path).unlink()

        if self.exists():
            self.attempt("remove", remove)

    def children(self) -> list[str]:
        """The sorted names in this folder; none if it is absent."""

        def names() -> list[str]:
            if self.is_local:
                return [entry.name for entry in Path(self.path).iterdir()]
            paths = [path.rstrip("/") for path in self._fresh_fs().ls(self.path, detail=False)]
            return [path.rpartition("/")[2] for path in paths if path != self.path]

        return sorted(self.attempt("list", lambda: _unless_absent(names) or []))

    def stamps(self) -> dict[str, str]:
        """The size and the time or ETag of each file here, by key; a lone file's key is ""."""

        def stamps() -> dict[str, str]:
            if self.is_local:
                return dict(_local_stamps(Path(self.path), ""))
            return self.stamps_of(self._fresh_fs().find(self.path, detail=True), self.path)

        return dict(sorted(self.attempt("list", stamps).items()))

    @staticmethod
    def stamps_of(listing: dict[str, dict[str, Any]], root: str) -> dict[str, str]:
        """The stamps in a detailed fsspec listing."""
        return {
            path.removeprefix(root).lstrip("/"): _remote_stamp(info)
            for path, info in sorted(listing.items())
        }

    def _info(self) -> dict[str, Any] | None:
        def info() -> dict[str, Any]:
            if not self.is_local:
                return dict(self._fresh_fs().info(self.path))
            path = Path(self.path)
            return {"type": "directory"} if path.is_dir() else {"size": path.stat().st_size}

        return self.attempt("reach", partial(_unless_absent, info))

    def _path_of(self, key: str) -> str:
        return _join(self.root if self.is_local else self._connection[1], _join(self.key, key))

    def _fresh_fs(self) -> Any:
        # fsspec remembers listings, and another process may have written since.
        self.fs.invalidate_cache()
        return self.fs

    @cached_property
    def _connection(self) -> tuple[Any, str]:
        if self.given_fs is not None:
            return self.given_fs, self.given_fs._strip_protocol(self.root)
        from fsspec.core import url_to_fs

        if re.search(r"(^|::)s3a?://(?!arn:)[^/]*[:@]", self.root):
            raise DscenError(
                f"{self} holds credentials, which an S3 URL cannot.\nSet AWS_ACCESS_KEY_ID and "
                "AWS_SECRET_ACCESS_KEY, or use a profile, and give the URL as s3://bucket/path."
            )
        if re.search(r"(^|::)s3a?://", self.root):
            import_extra("s3fs", extra="s3", purpose="An s3:// URL")

        def connect() -> tuple[Any, str]:
            try:
                return tuple(url_to_fs(self.root))
            except ImportError as error:
                advice = redact_about(error, self.root)
            raise DscenError(f"Cannot open {self}: a package for its protocol is missing. {advice}")

        return self.attempt("open", connect)


def _unless_absent(request: Callable[[], T]) -> T | None:
    with suppress(*_ABSENT):
        return request()
    return None


def _join(base: str, key: str) -> str:
    if not base or not key:
        return base or key
    if base.startswith(("http://", "https://")):
        path, mark, query = base.partition("?")
        return f"{path.rstrip('/')}/{key}{mark}{query}"
    return f"{base}/{key}"


def _read_file(path: str, start: int, length: int | None) -> bytes:
    with open(path, "rb") as file:  # noqa: PTH123
        if start:
            file.seek(start if start > 0 else max(0, os.fstat(file.fileno()).st_size + start))
        return file.read(length)


def _local_stamps(path: "Path | os.DirEntry[str]", key: str) -> Iterator[tuple[str, str]]:
    if path.is_dir():
        with os.scandir(path) as entries:
            for entry in entries:
                yield from _local_stamps(entry, _join(key, entry.name))
    elif path.is_file():
        status = path.stat()
        yield key, f"{status.st_size} {status.st_mtime_ns}"


def _remote_stamp(info: dict[str, Any]) -> str:
    version = next((info[name] for name in _VERSION_FIELDS if name in info), "")
    return f"{info.get('size')} {version}"
