"""A path or URL that workers can use too. fsspec reaches whatever is not on this machine."""

import io
import os
import re
import shutil
import threading
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any, TypeAlias, TypeVar
from urllib.parse import unquote

import fsspec
import fsspec.asyn

from dscen.errors import DscenError, import_extra
from dscen.io.redaction import redact, redact_about
from dscen.io.retries import StorageError, true_cause, with_retries

T = TypeVar("T")
Entry: TypeAlias = tuple[str, dict[str, Any]]
"""A file's key below some place, and what the listing says of it."""

WEB = ("http://", "https://")

_URL = re.compile(r"([a-zA-Z][\w+.-]*::)*[a-zA-Z][\w+.-]+://")
_CACHE = re.compile(r"\w*cached?://")
_ARCHIVES = {"zip", "tar", "libarchive"}
_SERIAL = {"ftp", *_ARCHIVES}
"""The protocols whose reads share one connection or one position in a file."""
_NEAR = {"file", "memory", "ftp", "simplecache", "filecache", "blockcache"}
"""Those whose requests gain nothing by overlapping, or could download into one file."""
_CONNECTIONS = 128
_PAGE = 1000

_serial_reading = threading.RLock()
_connecting = threading.RLock()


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
        if self._is_on_web:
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
        return not self.is_local and self._protocols[0] not in _NEAR and not self._uses(*_ARCHIVES)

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
        """Tell whether a range of the file can be read alone, which not every web server allows."""
        return not self._is_on_web or self._size_for_ranges() is not None

    def download(self, path: str) -> None:
        """Copy a remote file to a local path."""
        self.attempt("read", lambda: self.fs.get_file(self.path, path))

    def read(self, key: str = "", start: int = 0, length: int | None = None) -> bytes | None:
        """Read the file at `key` below here, or return `None` if it is absent.

        With `length`, read only so many bytes from `start`, which counts from the end if negative.
        """
        read = partial(_read_file if self.is_local else self._fetch, self._path_of(key))
        request = partial(_unless_absent, lambda: read(start, length))
        return with_retries(request, verb="read", url=_join(self.url, key))

    def open(self) -> IO[bytes]:
        """Open the file for reading. Reads from the open file are not retried by dscen."""
        if self.is_local:
            return self.attempt("read", lambda: Path(self.path).open("rb"))
        if self._is_on_web:
            if (size := self._size_for_ranges()) is None:
                return io.BytesIO(self.read() or b"")
            return self.attempt("read", lambda: self.fs.open(self.path, "rb", size=size))
        if not self._uses(*_ARCHIVES):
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

    def entries(self) -> Iterator[Entry]:
        """Yield the files below, in any order. Use it inside `attempt`."""
        if self.is_local:
            return _local_entries(Path(self.path), "")
        fs = self._fresh_fs()
        is_bucket = self._protocols in (["s3"], ["s3a"])
        found = _s3_objects(fs, self.path) if is_bucket else fs.find(self.path, detail=True).items()
        return ((name.removeprefix(self.path).lstrip("/"), info) for name, info in found)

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
            if isinstance(error, StorageError) or not self._is_on_web:
                raise
        return None

    @cached_property
    def _protocols(self) -> list[str]:
        """Those of all the links of a chained URL, from the outermost on."""
        if self.given_fs is None:
            return re.findall(r"(?:^|::)([\w+.-]+)(?=://|::)", self.root) or ["file"]
        own = type(self.given_fs).protocol  # A cache would answer for the file system below it.
        return [own if isinstance(own, str) else own[0]]

    def _uses(self, *protocols: str) -> bool:
        return any(protocol in protocols for protocol in self._protocols)

    @property
    def _is_on_web(self) -> bool:
        return self._protocols[0] in ("http", "https")

    def _fetch(self, path: str, start: int, length: int | None) -> bytes:
        if self._is_on_web:
            ranged = _from_web(self.fs, path, start, length)[0] if length else None
            return self.fs.cat_file(path)[start:][:length] if ranged is None else ranged
        end = None if length is None or start < 0 else start + length
        # For a whole object, s3fs would first ask for its size. So it is always asked for a range.
        first = start if start or self._uses("s3", "s3a") else None
        try:
            with _serial_reading if self._uses(*_SERIAL) else nullcontext():
                data = bytes(self._fresh_fs().cat_file(path, start=first, end=end))
        except OSError as error:
            if "not satisfiable" not in str(error):
                raise
            return b""  # The range starts at the object's end, as any does if it is empty.
        # A web server behind another file system may ignore a range, and send everything.
        return data if length is None or len(data) <= length else data[start:end]

    def _size_for_ranges(self) -> int | None:
        return self.attempt("read", lambda: _from_web(self.fs, self.path, 0, 1)[1])

    def _path_of(self, key: str) -> str:
        return _join(self.root if self.is_local else self._connection[1], _join(self.key, key))

    @property
    def _named_link(self) -> str:
        """The link of a chained URL that holds the path: the first one that is no cache."""
        links = [self.root] if self.container is self else self.root.split("::")
        return next((x for x in links if "://" in x and not _CACHE.fullmatch(x)), links[-1])

    def _fresh_fs(self) -> Any:
        """Return `fs` without its cached listings, which another writer may have outdated."""
        self.fs.invalidate_cache()
        return self.fs

    @cached_property
    def _connection(self) -> tuple[Any, str]:
        if self.given_fs is not None:
            return self.given_fs, self.given_fs._strip_protocol(self.root)
        if re.search(r"(^|::)s3a?://(?!arn:)[^/]*[:@]", self.root):
            raise DscenError(
                f"{self} holds credentials, which an S3 URL cannot.\nSet AWS_ACCESS_KEY_ID and "
                "AWS_SECRET_ACCESS_KEY, or use a profile, and give the URL as s3://bucket/path."
            )
        if self._uses("s3", "s3a"):
            import_extra("s3fs", extra="s3", purpose="An s3:// URL")

        def connect() -> tuple[Any, str]:
            try:
                with _connecting:  # Else each of many threads would slowly build its own client.
                    return self._connect()
            except ImportError as error:
                advice = redact_about(error, self.root)
            raise DscenError(f"Cannot open {self}: a package for its protocol is missing. {advice}")

        return self.attempt("open", connect)

    def _connect(self) -> tuple[Any, str]:
        url, archive = self.root, self.container
        options = {protocol: _settings(protocol) for protocol in self._protocols}
        is_web_archive = self._uses(*_ARCHIVES) and archive._is_on_web and "cache" not in url
        if is_web_archive and not (archive.sends_parts() and (archive.info() or {}).get("size")):
            # An archive is read at many places. An earlier connection's copy may be stale.
            url = url.replace(archive.root, f"simplecache::{archive.root}")
            options["simplecache"] = {"skip_instance_cache": True}
        return fsspec.url_to_fs(url, **options)


def _settings(protocol: str) -> dict[str, Any]:
    """Return the options of a protocol's file system, beside those that the user configured."""
    configured = fsspec.config.conf
    if protocol in ("http", "https"):
        # A range of a compressed reply counts compressed bytes, which cannot be unpacked alone.
        headers = {**configured.get("http", {}), **configured.get("https", {})}.get("headers")
        return {"headers": {**(headers or {}), "Accept-Encoding": "identity"}}
    if protocol in ("s3", "s3a"):
        # botocore opens only ten connections unless it is told otherwise.
        chosen = {**configured.get("s3", {}), **configured.get("s3a", {})}.get("config_kwargs")
        limits = {"max_pool_connections": _CONNECTIONS, **(chosen or {})}
        return {"config_kwargs": limits, "use_listings_cache": False}
    return {}


def _from_web(fs: Any, url: str, start: int, length: int) -> tuple[bytes | None, int | None]:
    """Ask a web server for a range. Return its bytes, and the file's size if it sends ranges.

    fsspec hides a reply's status and headers, and so whether the server ignored the range or
    compressed it. The bytes are `None` where only the whole file is of use.
    """
    span = str(start) if start < 0 else f"{start}-{start + length - 1}"
    headers = {**fs.kwargs.get("headers", {}), "Range": f"bytes={span}"}
    options = {**fs.kwargs, "headers": headers, "auto_decompress": False}

    async def request() -> tuple[bytes | None, int | None]:
        async with (await fs.set_session()).get(fs.encode_url(url), **options) as reply:
            if reply.status == 404:
                raise FileNotFoundError(url)
            if reply.status == 416:  # The range starts beyond the file's end.
                return b"", None
            reply.raise_for_status()
            if reply.headers.get("Content-Encoding", "") not in ("", "identity"):
                return None, None
            if reply.status == 206:
                size = reply.headers.get("Content-Range", "").rpartition("/")[2]
                return (await reply.read())[:length], int(size) if size.isdecimal() else None
            if start < 0:
                return (await reply.read())[start:][:length], None
            head = bytearray()  # The whole file comes, and is read only as far as the range goes.
            while len(head) < start + length and not reply.content.at_eof():
                head += await reply.content.read(start + length - len(head))
            return bytes(head[start:]), None

    return fsspec.asyn.sync(fs.loop, request)


def _s3_objects(fs: Any, path: str) -> Iterator[Entry]:
    """List a page at a time: s3fs's `find` holds all, and takes quadratic time in the folders."""
    from botocore.exceptions import ClientError
    from s3fs.errors import translate_boto_error

    async def page_of(objects: AsyncIterator[dict[str, Any]]) -> list[Entry]:
        page: list[Entry] = []
        while len(page) < _PAGE and (info := await anext(objects, None)):
            page.append((info["name"], info))
        return page

    bucket, key, _ = fs.split_path(path)
    objects, is_empty = fs._iterdir(bucket, delimiter="", prefix=key and f"{key}/"), True
    try:
        while page := fsspec.asyn.sync(fs.loop, page_of, objects):
            is_empty = False
            yield from page
    except ClientError as error:
        raise translate_boto_error(error) from None
    if is_empty and key and (info := _unless_absent(lambda: fs.info(path))):
        yield path, info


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
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError) as error:
        if true_cause(error) is not error:
            raise
    return None


def _join(base: str, key: str) -> str:
    if not base or not key:
        return base or key
    if base.startswith(WEB):
        path, mark, query = base.partition("?")
        return f"{path.rstrip('/')}/{key}{mark}{query}"
    return f"{base}/{key}"


def _read_file(path: str, start: int, length: int | None) -> bytes:
    # A buffer costs two more system calls, but without one a read of some length may stop short.
    with open(path, "rb", buffering=0 if length is None else -1) as file:  # noqa: PTH123
        if start:
            file.seek(start if start > 0 else max(0, os.fstat(file.fileno()).st_size + start))
        return file.read() if length is None else file.read(length)


def _local_entries(path: "Path | os.DirEntry[str]", key: str) -> Iterator[Entry]:
    if path.is_dir():
        with os.scandir(path) as entries:
            for entry in entries:
                yield from _local_entries(entry, _join(key, entry.name))
    elif path.is_file():
        status = path.stat()
        yield key, {"size": status.st_size, "mtime": status.st_mtime_ns}
