"""A path or URL that workers can use too: a thin layer on fsspec, with retries and redaction."""

import io
import os
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any, TypeAlias, TypeVar
from urllib.parse import unquote

import fsspec

from dscen.errors import DscenError, import_extra
from dscen.io.redaction import redact
from dscen.io.retries import AccessError, true_cause, with_retries

T = TypeVar("T")
Entry: TypeAlias = tuple[str, dict[str, Any]]
"""A file's key below some place, and what the listing says of it."""

WEB = ("http://", "https://")

_URL = re.compile(r"([a-zA-Z][\w+.-]*::)*[a-zA-Z][\w+.-]+://")
_CHAIN = re.compile(r"::(?![^[]*\])")
"""What parts the links of a chained URL, unlike the colons in http://[::1]/a.zarr."""
_ARCHIVES = ("zip", "tar", "libarchive")
_NEAR = ("file", "memory", "ftp", "simplecache", "filecache", "blockcache")
"""The protocols whose requests gain nothing by overlapping, or could download into one file."""

_one_at_a_time = threading.RLock()


@dataclass(frozen=True, repr=False)
class Location:
    """An absolute path or a URL. It prints without credentials, and retries transient errors."""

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
        if text.startswith("file://"):  # As `Path.as_uri` writes it, with %20 for a blank.
            text = unquote(text.removeprefix("file://").removeprefix("localhost"))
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
    def url(self) -> str:
        """The URL with any credentials that it holds. Never put it in a message."""
        return _join(self.root, self.key)

    @property
    def resolved(self) -> str:
        """A name that is the same for all paths that lead to one file."""
        return Path(self.url).resolve().as_posix() if self.is_local else self.url

    @property
    def container(self) -> "Location":
        """The archive, or other file, that a chained URL reads; else this place."""
        return Location.of(self._links[-1]) if len(self._links) > 1 else self

    @property
    def parent(self) -> "Location | None":
        """The folder above, where the path tells of one."""
        if self.key:
            return replace(self, key=self.key.rpartition("/")[0])
        if self.is_local:
            return Location.of(Path(self.root).parent)
        scheme, mark, path = self._named_link.rpartition("://")
        # A bucket has no folder above it, but an archive's member has.
        if self._uses("http", "https") or not ("/" in path or (path and scheme in _ARCHIVES)):
            return None
        above = scheme + mark + path.rpartition("/")[0]
        return replace(self, root=self.root.replace(self._named_link, above, 1))

    @property
    def name(self) -> str:
        """The last part of the path, without any query or credentials."""
        if self.is_local:
            return Path(self.url).name
        return (self.key or redact(self._named_link).partition("?")[0]).rpartition("/")[2]

    @property
    def suffix(self) -> str:
        """The extension, in lower case and with its dot."""
        return Path(self.name).suffix.lower()

    def holds(self, other: "Location") -> bool:
        """Tell whether the other place is this one, or lies inside it."""
        outer, inner = self.container, other.container
        if f"{inner.resolved}/".startswith(f"{outer.resolved.rstrip('/')}/"):
            return True
        if not (outer.is_local and inner.is_local and outer.exists()):
            return False
        # Hard links, and disks that ignore case, give one file several names.
        paths = [Path(inner.resolved), *Path(inner.resolved).parents]
        return any(path.samefile(outer.url) for path in filter(os.path.exists, paths))

    @cached_property
    def is_local(self) -> bool:
        return self.given_fs is None and not _URL.match(self.root)

    @property
    def is_distant(self) -> bool:
        """Whether requests may wait for a network, and several can be under way."""
        return self._protocols[0] not in _NEAR and not self._uses(*_ARCHIVES)

    @property
    def fs(self) -> Any:
        """The file system, without its cached listings, which another writer may have outdated."""
        self._connection[0].invalidate_cache()
        return self._connection[0]

    @property
    def path(self) -> str:
        """What `fs` calls this location."""
        return _join(self._connection[1], self.key)

    def attempt(self, verb: str, action: Callable[[], T]) -> T:
        """Run `action` with retries; an error says "Cannot <verb> <this location>"."""
        return with_retries(action, verb=verb, url=self.url)

    def info(self) -> dict[str, Any] | None:
        """Return what the file system says of this place, or `None` if nothing is here."""
        return self.attempt("reach", partial(_unless_absent, self.fs.info, self.path))

    def exists(self) -> bool:
        try:
            return self.info() is not None
        except AccessError:
            # Many web servers answer 403 for a folder, or for any address but the signed one.
            if not self._is_on_web:
                raise
        return False

    def is_dir(self) -> bool:
        return not self._is_on_web and (self.info() or {}).get("type") == "directory"

    def size(self) -> int:
        """Return the bytes in this file, or 0 for a folder or an absent file."""
        info = self.info()
        if info is None or info["type"] == "directory":
            return 0
        return int(info["size"] or len(self._download or b""))

    def sends_parts(self) -> bool:
        """Tell whether a range of the file can be read alone, which not every web server allows."""
        return self._download is None

    def read(self, key: str = "", start: int = 0, length: int | None = None) -> bytes | None:
        """Read the file at `key` below here, or return `None` if it is absent.

        With `length`, read only so many bytes from `start`, which counts from the end if negative.
        """
        if length is not None and self._is_on_web:
            whole = (self / key if key else self)._download
            if whole is not None:
                return bytes(memoryview(whole)[start:][:length])
        end = None if length is None or start < 0 else start + length
        request = partial(_unless_absent, self._fetch, _join(self.path, key), start, end)
        return with_retries(request, verb="read", url=_join(self.url, key))

    def open(self) -> IO[bytes]:
        """Open the file for reading. Reads from the open file are not retried by dscen."""
        if self._download is not None:
            return io.BytesIO(self._download)
        # Another thread may be reading an archive, so the file gets a connection of its own.
        fs = replace(self).fs
        file = self.attempt("read", lambda: fs.open(self.path, "rb"))
        file.own_fs = fs
        return file

    def download(self, path: str) -> None:
        """Copy a remote file to a local path."""
        self.attempt("read", lambda: self.fs.get_file(self.path, path))

    def write(self, data: bytes | memoryview) -> None:
        """Write a file inside something unfinished. Elsewhere, use `write_atomically`."""
        self.attempt("write", self.make_parent)
        content = data if self.is_local else bytes(data)  # The clients of servers take no view.
        self.attempt("write", lambda: self.fs.pipe_file(self.path, content))

    def make_parent(self) -> None:
        """Make the folder above, on a file system that has folders."""
        # The asynchronous ones are object stores, where this could only make a bucket.
        if not self.fs.async_impl:
            self.fs.makedirs(self.path.rpartition("/")[0] or "/", exist_ok=True)

    def remove(self) -> None:
        """Remove the file, or the folder with all in it, if there is one."""
        if self.exists():
            self.attempt("remove", lambda: self.fs.rm(self.path, recursive=True))

    def children(self) -> list[str]:
        """Return the sorted names in this folder. An absent folder has none."""
        found = self.attempt("list", lambda: _unless_absent(self.fs.ls, self.path, detail=False))
        paths = {path.rstrip("/") for path in found or ()} - {self.path}
        return sorted(path.rpartition("/")[2] for path in paths)

    def all_keys(self) -> list[str]:
        """Return the sorted keys of all files below. A lone file's key is ""."""
        # Some tools mark a folder in an object store by an empty object that ends in a slash.
        entries = self.attempt("list", lambda: list(self.entries()))
        return sorted(key for key, info in entries if not info.get("name", "").endswith("/"))

    def entries(self) -> Iterator[Entry]:
        """Yield the files below, in any order. Use it inside `attempt`."""
        if self.is_local:
            found = _local_files(self.path)
        elif self._protocols in (["s3"], ["s3a"]):
            found = _s3_objects(self.fs, self.path)
        else:
            found = self.fs.find(self.path, detail=True).items()
        return ((name.removeprefix(self.path).lstrip("/"), info) for name, info in found)

    @cached_property
    def _links(self) -> list[str]:
        """The links of a chained URL, from the outermost on."""
        return _CHAIN.split(self.root) if _URL.match(self.root) else [self.root]

    @property
    def _named_link(self) -> str:
        """The link that holds the path: the first one that is no cache."""
        return next((x for x in self._links if not re.fullmatch(r"\w*cached?(://)?", x)), self.root)

    @cached_property
    def _protocols(self) -> list[str]:
        if self.given_fs is None:
            return re.findall(r"(?:^|::)([\w+.-]+)(?=://|::)", self.root) or ["file"]
        own = type(self.given_fs).protocol  # A cache would answer for the file system below it.
        return [own if isinstance(own, str) else own[0]]

    def _uses(self, *protocols: str) -> bool:
        return any(protocol in protocols for protocol in self._protocols)

    @property
    def _is_on_web(self) -> bool:
        return self._protocols[0] in ("http", "https")

    @property
    def _download(self) -> bytes | None:
        """The whole file, if it is on a web server that sends no plain ranges of it."""
        # In Python 3.11 a `cached_property` holds one lock for all files, which would queue them.
        if "downloaded" not in vars(self):
            vars(self)["downloaded"] = self._whole_unless_ranged()
        return vars(self)["downloaded"]

    def _whole_unless_ranged(self) -> bytes | None:
        if not self._is_on_web or (info := self.info()) is None:
            return None
        # fsspec gives no size for a compressed reply either.
        reply = info["size"] and self.attempt("read", lambda: self._fetch(self.path, 0, 1))
        if reply and len(reply) == info["size"]:
            return reply
        return None if reply and len(reply) == 1 else self.read()

    def _fetch(self, path: str, start: int, end: int | None) -> bytes:
        if self.is_local and (start, end) == (0, None):
            with io.FileIO(path) as file:  # fsspec would double the time to read a small chunk.
                return file.readall()
        # For a whole object, s3fs would first ask for its size. So it is always asked for a range.
        first = start if start or self._uses("s3", "s3a") else None
        try:
            # Their reads share one connection, or one position in a file.
            with _one_at_a_time if self._uses("ftp", *_ARCHIVES) else nullcontext():
                return bytes(self.fs.cat_file(path, start=first, end=end))
        except Exception as error:
            if isinstance(error, KeyError) and self._uses(*_ARCHIVES):
                raise FileNotFoundError(path) from None  # So zipfile tells of an absent member.
            if "not satisfiable" not in str(error).lower():
                raise
        return b""  # The range starts at the object's end, as any does if it is empty.

    @cached_property
    def _connection(self) -> tuple[Any, str]:
        if self.is_local:
            return fsspec.filesystem("file"), self.root
        if self.given_fs is not None:
            return self.given_fs, self.given_fs._strip_protocol(self.root)
        if re.search(r"(^|::)s3a?://(?!arn:)[^/]*[:@]", self.root):
            raise DscenError(
                f"{self} holds credentials, which an S3 URL cannot.\nSet AWS_ACCESS_KEY_ID and "
                "AWS_SECRET_ACCESS_KEY, or use a profile, and give the URL as s3://bucket/path."
            )
        if self._uses("s3", "s3a"):
            import_extra("s3fs", extra="s3", purpose="An s3:// URL")
        url, options = self.root, {protocol: _settings(protocol) for protocol in self._protocols}
        if self._uses(*_ARCHIVES) and "cache" not in url and not self.container.sends_parts():
            # An archive is read at many places. An earlier connection's copy may be stale.
            url = url.replace(self.container.root, f"simplecache::{self.container.root}")
            options["simplecache"] = {"skip_instance_cache": True}
        with _one_at_a_time:  # Else each of many threads would slowly build its own client.
            return self.attempt("open", lambda: fsspec.url_to_fs(url, **options))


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
        limits = {"max_pool_connections": 128, **(chosen or {})}
        return {"config_kwargs": limits, "use_listings_cache": False}
    return {}


def _local_files(path: str) -> Iterator[Entry]:
    """Unlike fsspec's `find`, follow links, and give times in nanoseconds, as checkpoints do."""
    if Path(path).is_dir():
        for name in os.listdir(path):  # noqa: PTH208
            yield from _local_files(f"{path}/{name}")
    elif Path(path).is_file():
        status = Path(path).stat()
        yield path, {"size": status.st_size, "mtime": status.st_mtime_ns}


def _s3_objects(fs: Any, path: str) -> Iterator[Entry]:
    """List a page at a time: s3fs's `find` holds all, and takes quadratic time in the folders."""
    bucket, key, _ = fs.split_path(path)
    request = partial(fs.call_s3, "list_objects_v2", Bucket=bucket, Prefix=key and f"{key}/")
    page = request(**fs.req_kw)
    if not page.get("Contents") and key and (info := _unless_absent(fs.info, path)):
        yield path, info
    while page:
        for found in page.get("Contents", ()):
            name = f"{bucket}/{found['Key']}"
            yield name, found | {"name": name, "size": found["Size"]}
        token = page.get("NextContinuationToken")
        page = token and request(ContinuationToken=token, **fs.req_kw)


def _unless_absent(request: Callable[..., T], *arguments: Any, **options: Any) -> T | None:
    try:
        return request(*arguments, **options)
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
