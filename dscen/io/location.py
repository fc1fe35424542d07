"""A path or URL that workers can use too."""

import io
import os
import re
import shutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any, TypeVar
from urllib.parse import unquote

from dscen.errors import DscenError, import_extra
from dscen.io import filesystems, web
from dscen.io.redaction import redact, redact_about
from dscen.io.retries import StorageError, true_cause, with_retries

T = TypeVar("T")

_URL = re.compile(r"([a-zA-Z][\w+.-]*::)*[a-zA-Z][\w+.-]+://")
_CACHE = re.compile(r"\w*cached?://")


@dataclass(frozen=True, repr=False)
class Location:
    """An absolute path or a URL. It prints without credentials, and retries transient errors.

    A path has forward slashes, on Windows too, so that one logic serves paths and URLs.
    """

    root: str
    key: str = ""
    """The path below `root`, kept apart since a URL may end in a query or be chained."""
    given_fs: Any = field(default=None, compare=False)
    """The file system of a store that the user opened; else the URL says which."""

    @classmethod
    def of(cls, path: "str | os.PathLike[str] | Location") -> "Location":
        if isinstance(path, Location):
            return path
        text = os.fspath(path)
        if text.startswith("file://"):
            text = _path_in(text)
        if _URL.match(text):
            return cls(text.rstrip("/"))
        if "\0" in text or not text:
            raise DscenError(f"{text!r} is not a path. Name a file, a folder or a URL.")
        # Links are not resolved: a link's name, and so its extension, is what the user chose.
        return cls(Path(os.path.expanduser(text)).absolute().as_posix())  # noqa: PTH111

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
        """A name that is the same for all paths that lead to one file."""
        return Path(self.path).resolve().as_posix() if self.is_local else self.url

    @property
    def container(self) -> "Location":
        """The archive, or other file, that a chained URL reads; else this place."""
        *links, last = self.root.split("::") if _URL.match(self.root) else [self.root]
        # In an address like http://[::1]/a.zarr the colons chain nothing.
        return Location.of(last) if links and "[" not in links[-1].rpartition("/")[2] else self

    @property
    def parent(self) -> "Location | None":
        """The folder above, where the path tells of one."""
        if self.key:
            return replace(self, key=self.key.rpartition("/")[0])
        if self.is_local:
            return Location.of(Path(self.root).parent)
        if self.root.startswith(web.PREFIXES):
            return None
        link = self._named_link
        above = link.rpartition("/")[0]
        if above.endswith(":/"):  # A bucket has no folder above it, but an archive's member has.
            is_member = self.container is not self and not link.endswith("://")
            above = f"{above}/" if is_member else ""
        return replace(self, root=self.root.replace(link, above, 1)) if above else None

    @property
    def name(self) -> str:
        """The last part of the path, without any query or credentials."""
        if self.is_local:
            return Path(self.url).name
        return (self.key or redact(self._named_link).partition("?")[0]).rpartition("/")[2]

    @property
    def native_name(self) -> str:
        """The name as it prints, but with the system's own separator in the root."""
        return str(replace(self, root=str(Path(self.root))) if self.is_local else self)

    def holds(self, other: "Location") -> bool:
        """Tell whether the other place is this one, or lies inside it."""
        outer, inner = self.container, other.container
        if not (outer.is_local and inner.is_local):
            return f"{inner.url}/".startswith(f"{outer.url}/")
        folder, path = Path(outer.resolved), Path(inner.resolved)
        return path.is_relative_to(folder) or any(
            _is_same(folder, p) for p in (path, *path.parents)
        )

    @property
    def is_local(self) -> bool:
        return self.given_fs is None and not _URL.match(self.root)

    @property
    def is_distant(self) -> bool:
        """Whether requests may wait for a network, and several can be under way."""
        return not self.is_local and filesystems.is_distant(self.fs)

    @property
    def url(self) -> str:
        """The URL with any credentials that it holds. Never put it in a message."""
        return _join(self.root, self.key)

    @property
    def suffix(self) -> str:
        """The extension, in lower case and with its dot."""
        return Path(self.name).suffix.lower()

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
        return self._probe() is not None

    def is_dir(self) -> bool:
        return (self._probe() or {}).get("type") == "directory"

    def size(self) -> int:
        """Return the bytes in this file, or 0 for a folder or an absent file."""
        info = self.info()
        if info and not info.get("size") and self._is_on_web:
            return self._size_for_ranges() or len(self.read() or b"")
        return int((info or {}).get("size") or 0)

    def sends_parts(self) -> bool:
        """Tell whether a part of the file can be read alone, which not every web server allows."""
        return not self._is_on_web or self._size_for_ranges() is not None

    def download(self, path: str) -> None:
        """Copy a remote file to a local path."""
        options = web.download_settings(self.fs) if self._is_on_web else {}
        self.attempt("read", lambda: self.fs.get_file(self.path, path, **options))

    def read(self, key: str = "", start: int = 0, length: int | None = None) -> bytes | None:
        """Read the file at `key` below here, or return `None` if it is absent.

        With `length`, read only so many bytes from `start`, which counts from the end if negative.
        """
        path = self._path_of(key)

        def read() -> bytes:
            if self.is_local:
                return _read_file(path, start, length)
            return filesystems.fetch(self.fs, path, start, length)

        return with_retries(partial(_unless_absent, read), verb="read", url=_join(self.url, key))

    def open(self) -> IO[bytes]:
        """Open the file for reading. Reads from the open file are not retried by dscen."""
        if self.is_local:
            return self.attempt("read", lambda: Path(self.path).open("rb"))
        if self._is_on_web:
            if (size := self._size_for_ranges()) is None:
                return io.BytesIO(self.read() or b"")
            return self.attempt("read", lambda: self.fs.open(self.path, "rb", size=size))
        if filesystems.archive_in(self.fs) is None:
            return self.attempt("read", lambda: self._fresh_fs().open(self.path, "rb"))
        # Another thread may be reading, so the archive is opened anew, for as long as the member.
        fs = replace(self).fs
        file = self.attempt("read", lambda: fs.open(self.path, "rb"))
        file.archive = fs
        return file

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
        """Return the sorted names in this folder. An absent folder has none."""

        def names() -> list[str]:
            if self.is_local:
                return [entry.name for entry in Path(self.path).iterdir()]
            paths = [path.rstrip("/") for path in self._fresh_fs().ls(self.path, detail=False)]
            return [path.rpartition("/")[2] for path in paths if path != self.path]

        return sorted(self.attempt("list", lambda: _unless_absent(names) or []))

    def all_keys(self) -> list[str]:
        """Return the sorted keys of all files below. A lone file's key is ""."""

        def keys() -> list[str]:
            # Some tools mark a folder in an object store by an empty object that ends in a slash.
            return [key for key, info in self.entries() if not info.get("name", "").endswith("/")]

        return sorted(self.attempt("list", keys))

    def entries(self) -> Iterator[filesystems.Entry]:
        """Yield the files below, in any order. Use it inside `attempt`."""
        if self.is_local:
            return _local_entries(Path(self.path), "")
        return filesystems.entries(self.fs, self.path)

    def info(self) -> dict[str, Any] | None:
        """Return what the file system says of this place, or `None` if nothing is here."""

        def info() -> dict[str, Any]:
            if not self.is_local:
                return dict(self._fresh_fs().info(self.path))
            path = Path(self.path)
            return {"type": "directory"} if path.is_dir() else {"size": path.stat().st_size}

        return self.attempt("reach", partial(_unless_absent, info))

    def _probe(self) -> dict[str, Any] | None:
        """Return `info`, but take a web server's refusal for absence.

        Many answer 403 for a folder, or for any address but the one that was signed.
        """
        try:
            return self.info()
        except DscenError as error:
            if isinstance(error, StorageError) or not self.root.startswith(web.PREFIXES):
                raise
        return None

    @property
    def _is_on_web(self) -> bool:
        return not self.is_local and filesystems.is_web(self.fs)

    def _size_for_ranges(self) -> int | None:
        return self.attempt("read", lambda: filesystems.size_for_ranges(self.fs, self.path))

    def _path_of(self, key: str) -> str:
        return _join(self.root if self.is_local else self._connection[1], _join(self.key, key))

    @property
    def _named_link(self) -> str:
        """The link of a chained URL that holds the path: the first one that is no cache."""
        links = [self.root] if self.container is self else self.root.split("::")
        return next((x for x in links if "://" in x and not _CACHE.fullmatch(x)), links[-1])

    def _fresh_fs(self) -> Any:
        filesystems.forget_listings(self.fs)
        return self.fs

    @cached_property
    def _connection(self) -> tuple[Any, str]:
        if self.given_fs is not None:
            return self.given_fs, filesystems.path_in(self.given_fs, self.root)
        if re.search(r"(^|::)s3a?://(?!arn:)[^/]*[:@]", self.root):
            raise DscenError(
                f"{self} holds credentials, which an S3 URL cannot.\nSet AWS_ACCESS_KEY_ID and "
                "AWS_SECRET_ACCESS_KEY, or use a profile, and give the URL as s3://bucket/path."
            )
        if re.search(r"(^|::)s3a?://", self.root):
            import_extra("s3fs", extra="s3", purpose="An s3:// URL")

        def connect() -> tuple[Any, str]:
            try:
                return filesystems.connect(self.root)
            except ImportError as error:
                advice = redact_about(error, self.root)
            raise DscenError(f"Cannot open {self}: a package for its protocol is missing. {advice}")

        return self.attempt("open", connect)


def _path_in(url: str) -> str:
    """Return the path that a file:// URL means."""
    text = url.removeprefix("file://")
    text = text.removeprefix("localhost") if text.startswith("localhost/") else text
    if text.startswith("/"):
        text = text[1:] if Path(text[1:]).drive else text
    elif not Path(text).drive and Path(f"//{text}").drive:  # A share on another Windows machine.
        text = f"//{text}"

    def parts_found(path: Path) -> int:
        return sum(map(os.path.exists, (path, *path.parents)))

    # `Path.as_uri` writes a blank as %20, while fsspec takes a URL's percent signs as they are.
    return max(text, unquote(text), key=lambda spelling: parts_found(Path(spelling)))


def _is_same(first: Path, second: Path) -> bool:
    """Tell whether two paths name one file, as hard links and disks that ignore case allow."""
    try:
        return first.samefile(second)
    except OSError:
        return False


def _unless_absent(request: Callable[[], T]) -> T | None:
    try:
        return request()
    except filesystems.ABSENT as error:
        if true_cause(error) is not error:
            raise
    return None


def _join(base: str, key: str) -> str:
    if not base or not key:
        return base or key
    if base.startswith(web.PREFIXES):
        path, mark, query = base.partition("?")
        return f"{path.rstrip('/')}/{key}{mark}{query}"
    return f"{base}/{key}"


def _read_file(path: str, start: int, length: int | None) -> bytes:
    # A buffer costs two more system calls, but without one a read of some length may stop short.
    with open(path, "rb", buffering=0 if length is None else -1) as file:  # noqa: PTH123
        if start:
            file.seek(start if start > 0 else max(0, os.fstat(file.fileno()).st_size + start))
        return file.read() if length is None else file.read(length)


def _local_entries(path: "Path | os.DirEntry[str]", key: str) -> Iterator[filesystems.Entry]:
    if path.is_dir():
        with os.scandir(path) as entries:
            for entry in entries:
                yield from _local_entries(entry, _join(key, entry.name))
    elif path.is_file():
        status = path.stat()
        yield key, {"size": status.st_size, "mtime": status.st_mtime_ns}
