import threading

import pytest

from workflows.cluster.object_server import ObjectServer


@pytest.fixture
def served(s3_bucket, tmp_path, monkeypatch):
    """A server that counts requests, with `tmp_path` as s3://bucket. After a write, `rescan`."""
    with ObjectServer(tmp_path) as server:
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()
