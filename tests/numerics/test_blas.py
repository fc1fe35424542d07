import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import dscen
from dscen.numerics import threads
from dscen.numerics.threads import single_threaded_blas

pytestmark = pytest.mark.blas


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def three_threads():
    """Set by the main thread, to which threadpoolctl then gives the libraries."""
    with threadpool_limits(3, user_api="blas"):
        if counts() != {3}:
            pytest.skip("this BLAS cannot be limited")
        yield


def overlap(look):
    """What two threads see, the first of which leaves while the second is inside."""
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        holds = {first: single_threaded_blas(), second: single_threaded_blas()}
        for thread, hold in holds.items():
            thread.submit(hold.__enter__).result()
        seen = []
        for thread, hold in holds.items():
            seen.append(thread.submit(look).result())
            thread.submit(hold.__exit__, None, None, None).result()
        return seen + [thread.submit(look).result() for thread in holds]


def test_overlapping_threads_are_limited_and_leave_the_users_setting(three_threads):
    assert overlap(counts) == [{1}, {1}, {3}, {3}]


def test_a_limit_for_each_thread_is_set_and_restored_in_each(monkeypatch):
    class PerThread(threading.local):
        count = 3

        def get_num_threads(self):
            return self.count

        def set_num_threads(self, count):
            self.count = count

    library = PerThread()
    monkeypatch.setattr(threads, "_libraries", lambda: [library])
    assert overlap(library.get_num_threads) == [1, 1, 3, 3]


def test_the_users_other_threads_can_still_set_limits():
    def limited():
        with threadpool_limits(3, user_api="blas"):
            return counts()

    with single_threaded_blas():
        pass
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() <= {3}


def test_a_second_thread_gets_the_scenarios_of_the_first(three_threads):
    values = np.random.default_rng(0).standard_t(5, (3_000, 24))
    first = dscen.extract(values)
    with ThreadPoolExecutor(1) as pool:
        second = pool.submit(dscen.extract, values).result()
    np.testing.assert_array_equal(second.rows, first.rows)
