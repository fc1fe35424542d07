"""A small read-only S3 server that can be slow on purpose, and counts its requests.

It lists in linear time and costs little processor time, so that a benchmark measures the client.

Usage: python -m workflows.cluster.object_server FOLDER [--host ADDRESS] [--port N] [--delay S]
"""

import argparse
import bisect
import os
import re
import subprocess
import sys
import threading
import time
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, unquote
from xml.sax.saxutils import escape

BUCKET = "bucket"

_PAGE = 1000


def environment(host: str, port: int) -> dict[str, str]:
    """Settings that lead an S3 client to this server, and nowhere else."""
    return {
        "AWS_ENDPOINT_URL": f"http://{host}:{port}",
        "AWS_ACCESS_KEY_ID": "dummy-access-key",
        "AWS_SECRET_ACCESS_KEY": "dummy-secret-key",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": host,
    }


def without_cloud_settings(settings: Mapping[str, str]) -> dict[str, str]:
    return {k: v for k, v in settings.items() if not k.startswith(("AWS_", "FSSPEC_"))}


class ObjectServer(ThreadingHTTPServer):
    """One bucket with the files that a folder held at the start, or at the last `rescan`."""

    request_queue_size = 512

    def __init__(self, folder: Path, host: str = "127.0.0.1", port: int = 0, delay: float = 0):
        super().__init__((host, port), _Handler)
        self.folder, self.delay = folder, delay
        self.requests: list[tuple[str, str]] = []
        """The method and key of each; a listing's method is LIST."""
        self.most_at_once = 0
        self._waiting, self._lock = 0, threading.Lock()
        self.rescan()

    def rescan(self) -> None:
        paths = (Path(root, name) for root, _, names in os.walk(self.folder) for name in names)
        self.files = {path.relative_to(self.folder).as_posix(): path.stat() for path in paths}
        self.keys = sorted(self.files)

    def wait(self, method: str, key: str) -> None:
        with self._lock:
            self.requests.append((method, key))
            self._waiting += 1
            self.most_at_once = max(self.most_at_once, self._waiting)
        time.sleep(self.delay)
        with self._lock:
            self._waiting -= 1

    def etag(self, key: str) -> str:
        return f'"{zlib.crc32(str(self.files[key].st_mtime_ns).encode()):x}"'

    def listing(self, query: dict[str, str]) -> str:
        prefix, most = query.get("prefix", ""), int(query.get("max-keys", _PAGE))
        at = int(query.get("continuation-token", bisect.bisect_left(self.keys, prefix)))
        items: list[str] = []
        while more := at < len(self.keys) and self.keys[at].startswith(prefix):
            if len(items) == most:
                break
            key = self.keys[at]
            if query.get("delimiter") and "/" in key[len(prefix) :]:
                folder = key[: key.index("/", len(prefix))]
                items.append(f"<CommonPrefixes><Prefix>{escape(folder)}/</Prefix></CommonPrefixes>")
                at = bisect.bisect_left(self.keys, f"{folder}0")  # The character after the slash.
                continue
            items.append(
                f"<Contents><Key>{escape(key)}</Key><Size>{self.files[key].st_size}</Size><ETag>"
                f"{self.etag(key)}</ETag><LastModified>2020-01-01T00:00:00Z</LastModified></Contents>"
            )
            at += 1
        following = f"<NextContinuationToken>{at}</NextContinuationToken>" if more else ""
        return (
            f"<ListBucketResult><IsTruncated>{str(more).lower()}</IsTruncated>{following}"
            f"<KeyCount>{len(items)}</KeyCount>{''.join(items)}</ListBucketResult>"
        )


class _Handler(BaseHTTPRequestHandler):
    server: ObjectServer
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self) -> None:
        with suppress(ConnectionError):
            super().handle()

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        key = unquote(path).removeprefix(f"/{BUCKET}").lstrip("/")
        self.server.wait(self.command if key else "LIST", key)
        if not key:
            self._answer(200, self.server.listing(dict(parse_qsl(query))))
        elif key in self.server.files:
            self._send(key)
        else:
            self._answer(404, "<Error><Code>NoSuchKey</Code><Message>Absent</Message></Error>")

    do_HEAD = do_GET

    def log_message(self, *_: object) -> None:
        pass

    def _send(self, key: str) -> None:
        size = self.server.files[key].st_size
        start, stop = 0, size
        headers = {"ETag": self.server.etag(key), "Last-Modified": "Wed, 01 Jan 2020 00:00:00 GMT"}
        if span := re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", "")):
            start = int(span[1]) if span[1] else max(0, size - int(span[2]))
            stop = min(size, int(span[2]) + 1) if span[1] and span[2] else size
            if start >= stop:
                message = "<Message>The requested range is not satisfiable</Message>"
                return self._answer(416, f"<Error><Code>InvalidRange</Code>{message}</Error>")
            headers["Content-Range"] = f"bytes {start}-{stop - 1}/{size}"
        self._begin(206 if span else 200, stop - start, headers)
        if self.command == "GET" and stop > start:
            with (self.server.folder / key).open("rb") as file:
                self.connection.sendfile(file, start, stop - start)
        return None

    def _answer(self, status: int, text: str) -> None:
        self._begin(status, len(text.encode()), {})
        if self.command == "GET":
            self.wfile.write(text.encode())

    def _begin(self, status: int, length: int, headers: dict[str, str]) -> None:
        self.send_response(status)
        for name, value in {**headers, "Content-Length": str(length)}.items():
            self.send_header(name, value)
        self.end_headers()


@contextmanager
def serving(folder: Path, delay: float = 0) -> Iterator[dict[str, str]]:
    """A server process on loopback. It gives the whole environment for a client."""
    command = [sys.executable, __file__, str(folder), "--delay", str(delay)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        port = int(server.stdout.readline())
        yield without_cloud_settings(os.environ) | environment("127.0.0.1", port)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=0)
    parser.add_argument("--delay", type=float, default=0, help="seconds before each reply")
    server = ObjectServer(**vars(parser.parse_args()))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    print(server.server_port, flush=True)
    sys.stdin.read()  # It ends with its standard input, and so never outlives its starter.


if __name__ == "__main__":
    main()
