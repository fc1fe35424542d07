"""The scan of a Zarr store in any layout has the store's rows, and names a damaged chunk."""

import numcodecs
import numpy as np
import pytest
import zarr
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec

from dscen import DscenError, extract, open_panel
from tests import oracles

ROWS = np.random.default_rng(0).standard_t(4, (20_003, 3))
CHECKED = {"compressors": [BloscCodec(), Crc32cCodec()]}
VERSION_2 = {"zarr_format": 2, "compressors": numcodecs.Blosc()}
LAYOUTS = {
    "as dscen writes it": CHECKED,
    "without a checksum": {"compressors": BloscCodec()},
    "stored plainly by Blosc": {"compressors": [BloscCodec(clevel=0), Crc32cCodec()]},
    "single precision": CHECKED | {"dtype": "f4"},
    "an odd length": CHECKED | {"chunks": (301, 3)},
    "two chunks in a block": CHECKED | {"chunks": (128, 3)},
    "format 2": VERSION_2,
    "format 2, big-endian": VERSION_2 | {"dtype": ">f8"},
    "format 2, by columns": VERSION_2 | {"order": "F"},
    "big-endian": CHECKED | {"serializer": BytesCodec(endian="big")},
    "shards": CHECKED | {"shards": (1024, 3)},
    "Zstandard": {},
}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr("dscen.io.layout.BLOCK_BYTES", 8 * 3 * 256)


def stored(path, rows=ROWS, **options):
    options = {"chunks": (256, 3), "dtype": "f8"} | options
    zarr.create_array(path, shape=rows.shape, **options)[:] = rows
    return path


def extracted(panel, **options):
    return extract(panel, tails=False, **options)


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_scan_reads_the_stores_rows(tmp_path, name):
    options = LAYOUTS[name]
    panel = open_panel(stored(tmp_path, **options))
    found = extracted(panel, keep=[7, 19_000], keep_extremes=["x1"])
    oracles.assert_exact_rows(found, ROWS.astype(options.get("dtype", "f8")).astype(float), 1)


def test_missing_rows_are_left_out_and_named(tmp_path):
    rows = ROWS.copy()
    rows[[700, 9000], [2, 0]] = np.nan, np.inf
    rows[1024:1280] = np.nan
    store = stored(tmp_path, rows, **CHECKED)
    with pytest.raises(DscenError, match=r"258 of 20,003 rows.*row 700, column"):
        extracted(store)
    assert extracted(open_panel(store, missing="drop")).stats["n_dropped"] == 258


def flipped(data):
    return data[:100] + bytes([data[100] ^ 1]) + data[101:]


@pytest.mark.parametrize(
    ("options", "damage", "symptom"),
    [
        (CHECKED, flipped, "checksum does not match"),
        (CHECKED, lambda data: b"", "checksum does not match"),
        (VERSION_2, lambda data: data[:-9], "cut short"),
        (VERSION_2, lambda data: numcodecs.Blosc().encode(ROWS[:255]), "765 values, not 768"),
        (VERSION_2, lambda data: numcodecs.Blosc().encode(np.ones(999)), "999 values, not 768"),
    ],
)
def test_a_damaged_chunk_is_named(tmp_path, options, damage, symptom):
    file = stored(tmp_path, **options) / ("5.0" if options is VERSION_2 else "c/5/0")
    panel = open_panel(tmp_path)
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(DscenError, match=rf"elements \[1280:1536, 0:3\].*{symptom}"):
        extracted(panel)


def test_an_absent_chunk_is_refused_or_filled(tmp_path):
    rows = ROWS.copy()
    rows[1280:1536] = 0
    stored(tmp_path, rows, **CHECKED)
    with pytest.raises(DscenError, match=r"c/5/0.*absent"):
        extracted(open_panel(tmp_path))
    oracles.assert_exact_rows(extracted(open_panel(tmp_path, absent_chunks="fill")), rows, 1)
