import threading

import dask
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

from dscen.numerics import dense
from dscen.numerics.solvers.exchange import Spanning
from dscen.numerics.threads import is_sharing, share, sharing, strips

pytestmark = pytest.mark.blas


def threads(count):
    return dask.config.set(scheduler="threads", num_workers=count)


def laid_out(matrix, layout):
    if layout == "part":
        return np.pad(matrix, 2)[2:-2, 2:-2]
    if layout == "stepped":
        return np.repeat(matrix, 2, axis=1)[:, ::2]
    return np.array(matrix, order=layout)


TARGETS = st.sampled_from(["C", "F", "part"])
LAYOUTS = TARGETS | st.just("stepped")


@settings(max_examples=20)
@given(LAYOUTS, LAYOUTS, TARGETS, st.booleans(), st.booleans())
def test_large_products_and_solves_take_any_layout(first, second, third, lower, unit):
    rng = np.random.default_rng(0)
    square, right, start = (rng.standard_normal((345, n)) for n in (345, 301, 301))
    square = square / 345 + 2 * np.eye(345)
    target = laid_out(start, third)
    with sharing():
        dense.subtract_product(target, laid_out(square, first), laid_out(right, second))
        solved = dense.solve(
            laid_out(square, first), laid_out(start, third), lower=lower, unit=unit
        )
    assert np.abs(target - start + square @ right).max() < 1e-12
    triangle = np.tril(square, -1) if lower else np.triu(square, 1)
    triangle += np.diag(np.ones(345) if unit else square.diagonal())
    assert np.abs(triangle @ solved - start).max() < 1e-12


@given(st.integers(0, 150), st.integers(1, 20), st.floats(0, 1), st.integers(0, 999))
def test_the_products_of_sparse_rows_are_those_of_the_dense_rows(n_rows, width, density, seed):
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((n_rows, width)) * (rng.random((n_rows, width)) < density)
    shift = rng.standard_normal(width)
    found = dense.shifted_inner_products(csr_array(rows), shift)
    np.testing.assert_allclose(found, (rows + shift) @ (rows + shift).T, atol=1e-12)
    assert np.array_equal(found, found.T)


def test_tiled_results_are_right_and_have_the_same_bits_on_any_number_of_threads():
    rng = np.random.default_rng(1)
    tall, wide = rng.standard_normal((1301, 811)), rng.standard_normal((811, 277))
    triangle = np.tril(tall[:811]) / 811 + np.eye(811)

    def results(count):
        with threads(count), sharing():
            return [
                dense.product(tall, wide),
                dense.product(tall, wide[:, 0]),
                dense.inner_products(tall),
                dense.solve(triangle, wide.copy(), lower=True),
                dense.solve(triangle.T, wide.copy(), lower=False),
            ]

    alone, solved = results(1), [np.linalg.solve(each, wide) for each in (triangle, triangle.T)]
    wanted = [tall @ wide, tall @ wide[:, 0], tall @ tall.T, *solved]
    for found, plain in zip(alone, wanted, strict=True):
        assert np.abs(found - plain).max() < 1e-10
    for found, first in zip(results(5), alone, strict=True):
        assert np.array_equal(found, first)


@pytest.mark.parametrize(("gap", "spans"), [(1e-2, True), (1e-9, False), (0.0, False)])
def test_elimination_declines_rows_that_are_nearly_dependent(gap, spans):
    rng = np.random.default_rng(2)
    rows = rng.standard_normal((260, 210)) * rng.uniform(0.1, 10, (260, 1))
    rows[:230, -1] = rows[:230, :-1].mean(axis=1) + gap * rows[:230, -1]
    found = Spanning.among(rows, 230)
    assert (found is not None) == spans
    if found:
        first, others = rows[found.order[:210]], rows[found.order[210:]]
        assert found.order[:210].max() < 230
        assert found.mixes(others.T.copy()).T @ first == pytest.approx(others, abs=1e-8)


@given(st.integers(0, 5000), st.sampled_from([16, 128, 1024]))
def test_strips_cover_a_range_once(length, most):
    parts = [range(length)[part] for part in strips(length, most)]
    assert [i for part in parts for i in part] == list(range(length))
    assert all(0 < len(part) <= most for part in parts)


def test_work_runs_on_as_many_threads_as_dask_would_use_and_they_end_with_it():
    meeting, seen = threading.Barrier(3, timeout=20), set()
    with threads(3), sharing():
        share(lambda _: (meeting.wait(), seen.add(threading.current_thread())), range(6))
    assert len(seen) == 3
    assert [thread for thread in seen if thread.is_alive()] == [threading.current_thread()]
    assert not is_sharing()
    seen.clear()
    with dask.config.set(scheduler="sync"), sharing():
        share(lambda _: seen.add(threading.current_thread()), range(100))
    assert seen == {threading.current_thread()}


def test_a_failure_in_another_thread_reaches_the_caller():
    meeting, caller = threading.Barrier(2, timeout=20), threading.current_thread()

    def work(_):
        meeting.wait()
        if threading.current_thread() is not caller:
            raise MemoryError

    with threads(2), sharing(), pytest.raises(MemoryError):
        share(work, range(2))
