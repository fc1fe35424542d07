import json

import dask.array as da
import numcodecs
import numpy as np
import pyarrow as pa
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from zarr.codecs import BytesCodec, GzipCodec, ShardingCodec, TransposeCodec

from dscen import DscenError, open_panel
from tests.sources.reading import normal, rows_of

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")

SWAP = TransposeCodec(order=(1, 0))
INNER = ShardingCodec(chunk_shape=(2, 2))
HIDDEN_SHARDS = {
    "nested": [ShardingCodec(chunk_shape=(4, 4), codecs=[INNER])],
    "thrice": [
        ShardingCodec(
            chunk_shape=(8, 4), codecs=[ShardingCodec(chunk_shape=(4, 4), codecs=[INNER])]
        )
    ],
    "transposed": [SWAP, INNER],
    "transposed inside": [ShardingCodec(chunk_shape=(8, 4), codecs=[SWAP, INNER])],
    "compressed whole": [ShardingCodec(chunk_shape=(2, 2), codecs=[BytesCodec()]), GzipCodec()],
}


@pytest.mark.parametrize("layout", HIDDEN_SHARDS)
@pytest.mark.parametrize("opened", [str, da.from_zarr])
def test_an_absent_chunk_is_noticed_in_a_shard_at_any_depth(tmp_path, layout, opened):
    # The last shards reach beyond both ends, where chunks are absent by right.
    values = normal(21, 5)
    array = zarr.create((21, 5), chunks=(16, 4), codecs=HIDDEN_SHARDS[layout], store=tmp_path)
    array[:] = values
    assert_array_equal(rows_of(open_panel(opened(str(tmp_path)))), values)
    values[18:20, 2:4] = 0
    array[:] = values
    with pytest.raises(DscenError, match=r'(?s)c/1/0.*absent.*absent_chunks="fill"'):
        rows_of(open_panel(opened(str(tmp_path))))
    assert_array_equal(rows_of(open_panel(opened(str(tmp_path)), absent_chunks="fill")), values)


def test_zstd_frames_without_a_content_size_are_read(tmp_path):
    """Streaming writers make them. numcodecs reads them from version 0.16.2 on."""
    values = normal(50, 2)
    zarr.create_array(tmp_path, data=values, chunks=(50, 2))
    with pa.CompressedOutputStream(str(tmp_path / "c/0/0"), "zstd") as stream:
        stream.write(values.tobytes())
    assert (tmp_path / "c/0/0").read_bytes()[4] & 0b1110_0000 == 0
    assert_array_equal(rows_of(open_panel(tmp_path)), values)


def labels(folder, levels, step, lost=None):
    encoding = {"level": {"chunks": step}}
    dataset = xr.Dataset({"a": ("level", 1 + normal(len(levels)))}, {"level": levels})
    dataset.to_zarr(folder, encoding=encoding)
    if lost is not None:
        (folder / f"level/c/{lost}").unlink()
    return open_panel(folder).source.labels(np.arange(len(levels)))["level"].tolist()


@pytest.mark.parametrize(
    ("levels", "step"),
    [([30, 20, 5, 0], 3), ([-2, -1, 0], 2), ([-2, -1, 0, 1], 1), ([3, 1, 2, 0], 3), ([1, 0], 1)],
)
def test_a_coordinates_lone_zero_may_be_left_out(tmp_path, levels, step):
    assert labels(tmp_path, levels, step) == levels


@pytest.mark.parametrize(
    ("levels", "step", "lost"),
    [([5, 6, 7, 8], 3, 1), ([0, 1, 2], 2, 1), ([1, 2, 3], 1, 1), ([3, 2, 1, 0], 2, 1)],
)
def test_a_lost_chunk_of_a_coordinate_is_not_taken_for_a_zero(tmp_path, levels, step, lost):
    with pytest.raises(DscenError, match="absent"):
        labels(tmp_path, levels, step, lost)


BLOSC = numcodecs.Blosc(clevel=0)
DAMAGEABLE = {
    "Blosc": {"zarr_format": 2, "compressors": BLOSC},
    "Blosc by columns": {"zarr_format": 2, "compressors": BLOSC, "order": "F"},
    "filtered Blosc": {"zarr_format": 2, "compressors": BLOSC, "filters": [numcodecs.Shuffle(8)]},
    "shards": {"shards": (16, 4)},
    "one chunk in a shard": {"shards": (4, 4), "filters": [SWAP]},
    "index first": {"shards": {"shape": (16, 4), "index_location": "start"}, "compressors": None},
    "transposed in shards": {
        "shards": {"shape": (16, 4), "index_location": "start"},
        "filters": [SWAP],
    },
}


@pytest.mark.parametrize("layout", DAMAGEABLE)
@pytest.mark.parametrize("opened", [str, da.from_zarr])
@pytest.mark.parametrize("kept", [None, 0, 10, -70, -1])
def test_an_absent_empty_or_cut_file_is_never_read_as_numbers(tmp_path, layout, opened, kept):
    values = normal(40, 4)
    zarr.create_array(tmp_path, data=values, chunks=(4, 4), **DAMAGEABLE[layout])
    assert_array_equal(rows_of(open_panel(opened(str(tmp_path)))), values)
    key = "1.0" if "Blosc" in layout else "c/1/0"
    if kept is None:
        (tmp_path / key).unlink()
    else:
        (tmp_path / key).write_bytes((tmp_path / key).read_bytes()[:kept])
    with pytest.raises(DscenError, match=f"{key}.*(absent|cannot be decoded)"):
        rows_of(open_panel(opened(str(tmp_path))))


@given(
    chunks=st.tuples(st.integers(1, 5), st.integers(1, 4)),
    per_shard=st.tuples(st.integers(1, 4), st.integers(1, 3)),
    columns=st.lists(st.integers(0, 6), min_size=1, unique=True),
    filters=st.sampled_from([[], [SWAP]]),
)
def test_any_columns_of_any_shards_are_those_of_the_array(chunks, per_shard, columns, filters):
    # Zeros and ones are the fill values by which an absent chunk is told from a stored one.
    values = np.random.default_rng(0).integers(0, 2, (13, 7), "i1")
    shards, config = tuple(np.multiply(chunks, per_shard).tolist()), {"write_empty_chunks": True}
    array = zarr.create_array(
        {}, data=values, chunks=chunks, shards=shards, filters=filters, config=config
    )
    panel = open_panel(array, variables=[f"x{column}" for column in columns])
    assert_array_equal(rows_of(panel), values[:, columns])


def test_pickles_are_refused_unread(tmp_path):
    zarr.create_array(tmp_path, shape=(4, 2), dtype=str, zarr_format=2, compressors=None)
    metadata = json.loads((tmp_path / ".zarray").read_text()) | {"compressor": {"id": "pickle"}}
    (tmp_path / ".zarray").write_text(json.dumps(metadata))
    with pytest.raises(DscenError, match="holds pickles"):
        open_panel(tmp_path)
