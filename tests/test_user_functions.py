"""What every entry point does with a user's function that masks its values, or cannot be sent."""

import sys
import threading
import types

import dask
import numpy as np
import pytest

import dscen
from dscen import DscenError
from dscen.cluster import use_scheduler

X = np.random.default_rng(0).standard_normal((200, 2))
SOME = dscen.Scenarios(points=X[:50], weights=np.full(50, 0.02))
CALLS = {
    "extract, features": lambda f: dscen.extract(X, features=f, tails=False),
    "evaluate": lambda f: dscen.evaluate(X, f),
    "check, loss": lambda f: dscen.check(SOME, X, loss=f),
    "check, features": lambda f: dscen.check(SOME, X, features=f),
    "refine": lambda f: dscen.refine(X, lambda _: [1.0], n_scenarios=4, loss=lambda _, x: f(x)),
}
IN_THE_CLIENT = {
    "extract, loss": lambda f: dscen.extract(X, loss=f),
    "expectation": SOME.expectation,
    "holdings": lambda f: dscen.evaluate(X, f(np.array([[1.0], [-1.0]]))),
    "points": lambda f: dscen.Scenarios(points=f(X)[:, None], weights=np.full(200, 0.005)),
    "solve": lambda f: dscen.refine(X, lambda _: f(np.array([[1.0], [-1.0]])), n_scenarios=4),
}


@pytest.mark.parametrize("name", CALLS | IN_THE_CLIENT)
def test_masked_values_are_refused(name):
    with pytest.raises(DscenError, match="masked entries"):
        (CALLS | IN_THE_CLIENT)[name](lambda x: np.ma.masked_less(x[:, 0], 0))


def test_a_masked_array_that_masks_nothing_is_its_values():
    found = dscen.evaluate(X, lambda x: np.ma.masked_less(x[:, 0], -100))
    assert found.mean == pytest.approx(X[:, 0].mean())


def locked():
    lock = threading.Lock()

    def function(x):
        with lock:
            return x[:, 0] ** 3

    return function


@pytest.mark.cluster
@pytest.mark.slow
def test_a_function_that_cannot_reach_the_workers_is_explained(monkeypatch):
    module = types.ModuleType("only_here")
    exec("def first(x):\n    return x[:, 0]", vars(module))
    monkeypatch.setitem(sys.modules, "only_here", module)
    with use_scheduler(workers=1):
        for call in CALLS.values():
            with pytest.raises(DscenError, match=r"does not pickle.*_thread\.lock"):
                call(locked())
        with pytest.raises(DscenError, match=r"lacks a module.*only_here"):
            dscen.evaluate(X, module.first)


@pytest.mark.slow
def test_so_is_one_on_the_scheduler_of_processes_and_threads_take_it():
    with dask.config.set(scheduler="processes"), pytest.raises(DscenError, match="does not pickle"):
        dscen.evaluate(X, locked())
    with dask.config.set(scheduler="threads"):
        assert dscen.evaluate(X, locked()).mean == pytest.approx(np.mean(X[:, 0] ** 3))
