"""A sketch has real rows, the panel's moments and close tails, from a panel or from a stream."""

import threading
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import zarr

import dscen
from tests import oracles
from tests.awkward import PANELS

X = np.random.default_rng(0).standard_t(5, (60_000, 3))


def assert_stands_for(sketch, x, order=1, row_weights=None):
    assert (sketch.method, sketch.exact, sketch.stats["exact_degree"]) == (
        "sketch",
        True,
        2 * order,
    )
    assert np.array_equal(sketch.points, x[sketch.rows])
    assert oracles.moment_gaps(x, sketch.points, sketch.weights, 2 * order, row_weights)[1] < 1e-10


@pytest.mark.parametrize("name", PANELS)
def test_awkward_panels_are_sketched_exactly_and_without_a_warning(name, recwarn):
    x = PANELS[name]()
    for source in (x, iter(np.array_split(x, 3))):
        sketch = dscen.sketch(source, size=1200)
        assert len(sketch) <= 1200
        assert_stands_for(sketch, x)
    assert not [w for w in recwarn if "sketch" in str(w.message)]


@pytest.mark.parametrize("name", ["binary column", "offset 1e9", "lognormal", "rare inner level"])
def test_order_2_is_exact_too(name):
    x = PANELS[name]()
    assert_stands_for(dscen.sketch(x, 2, size=1200), x, 2)


def test_far_tails_are_far_closer_than_a_plain_samples():
    x = np.random.default_rng(1).standard_t(5, (400_000, 3))
    sketch, holdings = dscen.sketch(x, size=8000), np.random.default_rng(2).normal(size=(3, 9))
    worst = np.sort(x @ holdings, axis=0)[-40:].mean(axis=0)
    errors = oracles.cvar(sketch.points @ holdings, sketch.weights, 0.9999) / worst - 1
    assert np.abs(errors).max() < 0.01


def test_row_weights_and_dropped_rows_are_counted():
    x, weights = X.copy(), np.random.default_rng(1).exponential(3, len(X))
    x[:10, 0], weights[10:30] = np.nan, 0
    halves = [slice(30_000), slice(30_000, None)]
    blocks = (
        dscen.open_panel(x[half], row_weights=weights[half], missing="drop") for half in halves
    )
    for source in (dscen.open_panel(x, row_weights=weights, missing="drop"), blocks):
        sketch = dscen.sketch(source, size=500)
        assert_stands_for(sketch, X, row_weights=np.append(np.zeros(10), weights[10:]))
        counts = [sketch.stats[key] for key in ("n_rows", "n_dropped", "n_positions")]
        assert counts == [len(X) - 30, 10, len(X)]
        assert sketch.stats["total_weight"] == pytest.approx(weights[10:].sum())


@pytest.mark.parametrize(("size", "degree"), [(3, 0), (6, 1), (12, 2)])
def test_a_small_size_holds_what_that_count_would(size, degree):
    sketch = dscen.sketch(X[:2000], size=size)
    assert len(sketch) <= size
    assert (sketch.stats["exact_degree"], sketch.exact) == (degree, degree == 2)
    assert bool(sketch.stats["notes"]) == (degree < 2)


@pytest.mark.parametrize(("width", "size", "degree"), [(35, 4000, 2), (160, 1000, 1)])
def test_wider_panels_say_what_is_exact(width, size, degree):
    x = np.random.default_rng(0).standard_normal((8000, width))
    halves = [dscen.sketch(half, size=size) for half in np.split(x, 2)]
    merged = dscen.merge(halves, size=size)
    assert (merged.stats["exact_degree"], merged.exact) == (degree, degree == 2)
    assert np.abs(merged.mean() - x.mean(axis=0)).max() < 1e-12
    gap = np.abs(merged.covariance() - np.cov(x.T, bias=True)).max()
    assert gap < 1e-12 if degree == 2 else "only the mean" in merged.stats["notes"][0]


def test_a_checkpoint_resumes_and_threads_change_nothing(tmp_path):
    zarr.create_array(tmp_path / "x.zarr", data=X, chunks=(200, 3))
    options = {"size": 500, "checkpoint": tmp_path / "state"}

    def stop(at):
        if at.stage == "moments" and 0 < at.done < at.total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dscen.sketch(tmp_path / "x.zarr", progress=stop, **options)
    resumed = dscen.sketch(tmp_path / "x.zarr", **options)
    with dask.config.set(scheduler="threads"):
        unbroken = dscen.sketch(tmp_path / "x.zarr", size=500)
    assert resumed.stats["resumed"]
    assert unbroken.stats["passes"] == 2
    assert resumed.to_pandas().equals(unbroken.to_pandas())
    with pytest.raises(dscen.DscenError, match="other options"):
        dscen.extract(tmp_path / "x.zarr", checkpoint=tmp_path / "state")


def test_panels_of_one_length_do_not_draw_the_same_positions():
    first, second = (dscen.sketch(half, size=500) for half in np.split(X, 2))
    assert len(np.intersect1d(first.rows, second.rows)) < 50


def test_a_stream_may_reuse_its_buffer():
    x, buffer = X + np.linspace(0, 50, len(X))[:, None], np.empty((1000, 3))

    def blocks():
        for block in np.split(x, 60):
            buffer[:] = block
            yield buffer

    assert_stands_for(dscen.sketch(blocks(), size=500), x)


@pytest.fixture
def short_tasks(monkeypatch):
    monkeypatch.setattr("dscen.extraction.sketches.streams._TASK_VALUES", 7 * 100_000)


def test_a_stream_is_read_in_the_callers_thread_and_drawn_alike_each_time(short_tasks):
    x, buffer = np.random.default_rng(1).standard_t(5, (400_000, 3)), np.empty((100_000, 3))
    threads = set()

    def blocks():
        for block in np.split(x, 4):
            threads.add(threading.current_thread())
            buffer[:] = block
            yield buffer

    sketch = dscen.sketch(blocks(), size=2000)
    assert_stands_for(sketch, x)
    assert threads == {threading.current_thread()}
    with dask.config.set(scheduler="synchronous"):
        assert np.array_equal(dscen.sketch(blocks(), size=2000).weights, sketch.weights)


def test_a_stream_that_turns_wild_at_its_end_gives_those_rows_most_of_the_room(short_tasks):
    x = np.random.default_rng(2).standard_normal((1_200_000, 3))
    x[-100_000:] *= 6
    sketch = dscen.sketch(iter(np.split(x, 12)), size=20_000)
    assert_stands_for(sketch, x)
    assert np.count_nonzero(sketch.rows >= 1_100_000) > 14_000


def test_a_thinned_stream_keeps_weights_labels_gaps_and_a_late_rare_event(short_tasks):
    rng = np.random.default_rng(3)
    x, weights = rng.standard_normal((330_000, 3)), rng.random(330_000)
    x[:, 2], x[5::1000, 0], x[250_001, 2], weights[:110_000] = 0.0, np.nan, 1.0, 1.0
    frame = pd.DataFrame(x, columns=list("abc")).assign(id=np.arange(len(x)))
    options = {"index": ["id"], "missing": "drop"}
    blocks = [dscen.open_panel(frame[:110_000], **options)] + [
        dscen.open_panel(
            frame[at : at + 110_000], row_weights=weights[at : at + 110_000], **options
        )
        for at in (110_000, 220_000)
    ]
    sketch = dscen.sketch(iter(blocks), size=2000)
    assert_stands_for(sketch, np.nan_to_num(x), row_weights=weights * ~np.isnan(x[:, 0]))
    assert np.array_equal(sketch.labels["id"], sketch.rows)
    assert 250_001 in sketch.rows
    assert sketch.stats["n_dropped"] == 330


@pytest.mark.slow
def test_a_long_stream_is_thinned_as_it_goes():
    def blocks():
        for number in range(200):
            held.append(tracemalloc.get_traced_memory()[0])
            yield X + number

    held = []
    dscen.sketch(iter([X]), size=500)
    tracemalloc.start()
    try:
        sketch = dscen.sketch(blocks(), size=500)
    finally:
        tracemalloc.stop()
    assert sketch.exact
    assert sketch.mean() == pytest.approx(X.mean(axis=0) + 99.5, abs=1e-9)
    assert max(held) < 200 * X.nbytes * 0.7


def test_streams_of_tables_keep_their_labels_and_pair_columns_by_name():
    frame = pd.DataFrame(X[:3000], columns=list("abc")).assign(id=[f"r{i}" for i in range(3000)])
    pieces = [frame[:1000], frame[:0], frame[1000:].reset_index(drop=True)[["id", "c", "a", "b"]]]
    batches = pa.Table.from_pandas(frame).to_reader(700)
    for source in (iter(pieces), batches):
        sketch = dscen.sketch(source, size=300)
        assert_stands_for(sketch, X[:3000])
        assert sketch.labels.to_dict("list") == {"id": [f"r{row}" for row in sketch.rows]}


@pytest.mark.parametrize(
    ("blocks", "options", "message"),
    [
        ([], {}, "no usable rows"),
        ([X[:5], X[:5, :2]], {}, 'from row 5 .*only one of them has "x2"'),
        ([pd.DataFrame({"a": [1.0]}), pd.DataFrame({"b": [1.0]})], {}, '"b" has numbers'),
        ([X[:5], X[:5] * np.nan], {}, "missing or infinite(.|\n)*yield dscen.open_panel"),
        ([dscen.Scenarios(points=[[1.0]], weights=[1.0])], {}, "dscen.merge"),
        ([pd.DataFrame({"probability": [0.25, 0.75], "a": [1, 2]})] * 2, {}, "adds up to 1"),
        ([dscen.sketch(X[:9]).to_pandas()] * 2, {}, "dscen.merge"),
        (X[:50], {}, r"2 blocks each hold 3 numbers.*reshape\(1, -1\)"),
        (X[:50].tolist(), {}, "may be a row"),
        ((row for _, row in pd.DataFrame(X[:50]).iterrows()), {}, "may be a row"),
        (X[:10_000].T, {}, "2 blocks each hold 10,000 numbers"),
        (X[:50, 0], {}, "float64 cannot be read"),
        ([X[:5]], {"size": 10**8}, "the limit is 9,586,980 rows"),
        ([X[:5]], {"checkpoint": "state"}, "cannot be resumed"),
        ([X[:5]], {"size": 0}, "`size`"),
        ([X[:5]], {"name": 3}, "`name`"),
    ],
)
def test_bad_streams_are_refused(blocks, options, message):
    with pytest.raises(dscen.DscenError, match=message):
        dscen.sketch(iter(blocks), **options)


def test_rows_and_the_values_of_one_variable_can_be_streamed():
    assert_stands_for(dscen.sketch(row.reshape(1, -1) for row in X[:50]), X[:50])
    for blocks in (np.split(X[:, :1], 6), np.split(X[:, 0], [3, 8]), np.split(X[:, 0], 3)):
        assert_stands_for(dscen.sketch(iter(blocks), size=500), X[:, :1])


@pytest.mark.parametrize("flags", [[True, False], pd.array([True, False]), [np.True_, False]])
@pytest.mark.parametrize("order", [1, -1])
def test_a_column_that_is_boolean_in_one_block_and_float_in_the_next_is_a_variable(flags, order):
    blocks = [pd.DataFrame({"a": [1.5, 2.5], "b": b}) for b in (flags, [0.25, 0.75])]
    sketch = dscen.sketch(iter(blocks[::order]))
    assert sketch.variables == ("a", "b")
    assert sketch.mean() == pytest.approx([2.0, 0.5])


def test_a_column_whose_numbers_begin_after_a_long_block_does_not_drop_out():
    empty = pd.DataFrame({"a": np.resize(X[:, 0], 600_000), "b": None})
    with pytest.raises(dscen.DscenError, match='"b" has numbers, but was empty'):
        dscen.sketch(iter([empty, pd.DataFrame({"a": X[:9, 0], "b": X[:9, 1]})]))


def test_a_size_beyond_memory_is_refused_before_any_row_is_read():
    def unreadable(block):
        raise AssertionError("A row was read.")

    huge = da.zeros((10**9, 10), chunks=(10**6, 10)).map_blocks(unreadable, meta=np.empty((0, 0)))
    with pytest.raises(dscen.DscenError, match="10 variables the limit is 4,793,490 rows"):
        dscen.sketch(huge, size=10**8)
    assert len(dscen.sketch(X[:100], size=10**8)) == 100


def test_ids_are_labels_in_every_block_of_a_stream():
    frame = pd.DataFrame({"EventId": np.arange(1_200_000) + 7, "a": np.resize(X[:, 0], 1_200_000)})
    sketch = dscen.sketch(iter([frame[:600_000], frame[600_000:].reset_index(drop=True)]), size=99)
    assert sketch.variables == ("a",)
    assert np.array_equal(sketch.labels["EventId"], sketch.rows + 7)


def test_a_mark_in_a_stream_of_arrays_is_refused():
    x = X.copy()
    x[::1000, 1] = -9999
    with pytest.raises(dscen.DscenError, match="-9999"):
        dscen.sketch(iter(np.split(x, 3)))


@pytest.mark.cluster
def test_tasks_can_sketch_though_they_take_every_thread():
    from distributed import Client

    def simulate_and_sketch(seed):
        return dscen.sketch(np.random.default_rng(seed).normal(size=(5000, 2)), size=200)

    expected = [simulate_and_sketch(seed) for seed in range(2)]
    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None) as c:
        found = [future.result(60) for future in c.map(simulate_and_sketch, range(2))]
    assert dscen.merge(found).to_pandas().equals(dscen.merge(expected).to_pandas())
