"""Reading from web servers, which may ignore a range, compress a reply or tell no size.

fsspec's HTTP file system hides a reply's status and headers, so ranges are requested here, through
its session and with its settings.
"""

from typing import Any

PREFIXES = ("http://", "https://")
_UNCOMPRESSED = {"Accept-Encoding": "identity"}
"""A range of a compressed reply counts compressed bytes, which cannot be unpacked alone."""


def settings() -> dict[str, Any]:
    """Return the options that keep the ranges of fsspec's own open files uncompressed."""
    from fsspec.config import conf

    configured = {**conf.get("http", {}), **conf.get("https", {})}.get("headers") or {}
    return {"headers": {**configured, **_UNCOMPRESSED}}


def download_settings(fs: Any) -> dict[str, Any]:
    """Return the options for a whole file, which may travel compressed."""
    return {"headers": {**fs.kwargs.get("headers", {}), "Accept-Encoding": "gzip, identity"}}


async def size_for_ranges(fs: Any, url: str) -> int | None:
    """Return the file's size if the server sends parts of it, and else `None`."""
    async with await _request(fs, url, "0-0") as reply:
        total = reply.headers.get("Content-Range", "").rpartition("/")[2]
        is_part = reply.status == 206 and not _is_compressed(reply)
        return int(total) if is_part and total.isdecimal() else None


async def read_range(fs: Any, url: str, start: int, length: int) -> bytes | None:
    """Read `length` bytes from `start`, which counts from the end if negative.

    Return `None` if the server compresses them, so that only the whole file is of use.
    """
    span = str(start) if start < 0 else f"{start}-{start + length - 1}"
    async with await _request(fs, url, span) as reply:
        if reply.status == 416:  # The range starts beyond the file's end.
            return b""
        if _is_compressed(reply):
            return None
        if reply.status == 206:
            return (await reply.read())[:length]
        if start < 0:
            return (await reply.read())[start:][:length]
        # The server sends the whole file, which is read only as far as the range goes.
        position, parts = 0, []
        async for chunk in reply.content.iter_any():
            parts.append(chunk[max(0, start - position) : start + length - position])
            position += len(chunk)
            if position >= start + length:
                break
        return b"".join(parts)


async def _request(fs: Any, url: str, span: str) -> Any:
    headers = {**fs.kwargs.get("headers", {}), **_UNCOMPRESSED, "Range": f"bytes={span}"}
    options = {**fs.kwargs, "headers": headers, "auto_decompress": False}
    reply = await (await fs.set_session()).get(fs.encode_url(url), **options)
    if reply.status == 404:
        reply.release()
        raise FileNotFoundError(url)
    if reply.status != 416:
        reply.raise_for_status()
    return reply


def _is_compressed(reply: Any) -> bool:
    return reply.headers.get("Content-Encoding", "") not in ("", "identity")
