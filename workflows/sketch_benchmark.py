"""Sketches beside all rows: exactness and tail errors, then time and memory."""

import argparse
import importlib
import os
import sys
import time
import warnings
from collections.abc import Callable
from functools import reduce
from pathlib import Path

import numpy as np

import dscen
from dscen import stages
from workflows.benchmarks.isolation import GIB, isolated
from workflows.cluster.runs import Claims, count, scratch_folder

LEVELS = (0.95, 0.99, 0.995, 0.999, 0.9999)
PARTS = ("tails", "accuracy", "speed", "stream", "wide")


class Truth:
    """The CVaRs of random mixes over all rows, from one check."""

    def __init__(self, panel: np.ndarray, scenarios: dscen.Scenarios):
        self.checked = dscen.check(scenarios, panel, levels=LEVELS)

    def errors(self, scenarios: dscen.Scenarios) -> np.ndarray:
        """Return the errors in %, as (long-only and long-short, directions, levels)."""
        points = (scenarios.points - self.checked.panel.mean) / self.checked.panel.std
        return 100 * np.abs(
            [
                scenarios.cvar(LEVELS, -points @ family.directions.T).T / family.panel - 1
                for family in (self.checked.long_only, self.checked.long_short)
            ]
        )


def three_ways(batches: list[np.ndarray], order: int) -> dict[str, dscen.Scenarios]:
    parts = [dscen.sketch(batch, order) for batch in batches]
    return {
        "merged at once": dscen.merge(parts),
        "merged one by one": reduce(lambda total, part: dscen.merge([total, part]), parts),
        "as a stream": dscen.sketch(iter(batches), order),
    }


class Moments:
    """The standardised moments of all rows, summed with NumPy as products of lower monomials."""

    def __init__(self, batches: list[np.ndarray], order: int):
        self._order = order
        self._mean = np.mean([batch.mean(axis=0) for batch in batches], axis=0)
        self._scale = batches[0].std(axis=0)
        parts = [part for batch in batches for part in np.array_split(batch, 20)]
        n_rows = sum(map(len, parts))
        self._wanted = sum(self._products(part, np.full(len(part), 1 / n_rows)) for part in parts)

    def worst_gap(self, scenarios: dscen.Scenarios) -> float:
        gaps = self._products(scenarios.points, scenarios.weights) - self._wanted
        return float(np.max(np.abs(gaps) / np.maximum(1, np.abs(self._wanted))))

    def _products(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        lower = stages.vandermonde((rows - self._mean) / self._scale, self._order)
        return (lower.T * weights) @ lower


def show_tails(truth: Truth, panel: np.ndarray, sketches: dict[str, dscen.Scenarios]) -> None:
    sample = panel[:65_536]
    plain = dscen.Scenarios(points=sample, weights=np.full(len(sample), 1 / len(sample)))
    print("Median CVaR errors in %, long-only / long-short, at", *LEVELS)
    for name, sketch in ({"a plain sample": plain} | sketches).items():
        medians = np.median(truth.errors(sketch), axis=1)
        print(f"{name:<20}", *(f"{long:.2f} / {short:.2f}" for long, short in medians.T), sep="  ")


def tails(simulate: Callable[..., np.ndarray], n_batches: int, rows: int) -> None:
    """The quick part of `accuracy`: one merged sketch beside a plain sample."""
    panel = np.vstack([simulate(batch, rows) for batch in range(n_batches)])
    merged = dscen.merge([dscen.sketch(batch) for batch in np.split(panel, n_batches)])
    show_tails(Truth(panel, merged), panel, {"merged at once": merged})


def accuracy(
    simulate: Callable[..., np.ndarray], n_batches: int, rows: int, claims: Claims
) -> None:
    panel = np.vstack([simulate(batch, rows) for batch in range(n_batches)])
    batches = np.split(panel, n_batches)
    sketches = three_ways(batches, 1)
    truth = Truth(panel, sketches["merged at once"])
    moments = Moments(batches, 1)
    show_tails(truth, panel, sketches)
    for name, sketch in sketches.items():
        gap, medians = moments.worst_gap(sketch), np.median(truth.errors(sketch), axis=1)
        claims.check(gap <= 1e-10 and medians.max() <= 0.7, f"{name}: gap {gap:.0e}")

    def tail_errors(source: object) -> np.ndarray:
        """Return the two tail errors of 500 scenarios at 95 and 99 %, as medians over seeds."""
        sets = (dscen.extract(source, n_scenarios=500, seed=seed) for seed in range(3))
        return np.median([np.median(truth.errors(s)[..., :2], axis=(1, 2)) for s in sets], axis=0)

    from_all = tail_errors(panel)
    print(f"500 scenarios from all rows: {from_all.round(2)}")
    for name, sketch in sketches.items():
        errors = tail_errors(sketch)
        claims.check(
            (errors <= from_all + 0.5).all(), f"500 from the sketch {name}: {errors.round(2)}"
        )
    narrow = [batch[:, :8] for batch in batches]
    moments = Moments(narrow, 2)
    for name, sketch in three_ways(narrow, 2).items():
        gap = moments.worst_gap(sketch)
        claims.check(gap <= 1e-10, f"order 2 on 8 variables, {name}: gap {gap:.0e}")


def best_of_three(*jobs: Callable[[], object]) -> list[float]:
    """Time the jobs in turn, after one run that warms the caches."""
    seconds = np.empty((4, len(jobs)))
    for row in seconds:
        for place, job in enumerate(jobs):
            started = time.perf_counter()
            job()
            row[place] = time.perf_counter() - started
    return seconds[1:].min(axis=0).tolist()


def _beside_extract(store: Path) -> list[float]:
    return best_of_three(
        lambda: dscen.sketch(store), lambda: dscen.extract(store, tails=False, basis="sample")
    )


def _beside_scenarios(simulator: str, rows: int) -> list[float]:
    simulate = importlib.import_module(simulator).simulate
    parts = [dscen.sketch(simulate(batch, rows)) for batch in range(20)]
    merged = dscen.merge(parts)
    return best_of_three(lambda: dscen.merge(parts), lambda: dscen.extract(merged, n_scenarios=500))


def speed(options: argparse.Namespace, claims: Claims) -> None:
    with scratch_folder(options.scratch, 80 * options.store_rows) as folder:
        dscen.generate(folder / "panel.zarr", rows=options.store_rows, dim=10)
        os.sync()
        (own, other), _ = isolated(_beside_extract, folder / "panel.zarr", cap=8 * GIB)
    claims.check(
        own <= 1.3 * other,
        f"a sketch of {options.store_rows:,} × 10 takes {own:.2f} s, and extract without tails "
        f"{other:.2f} s: {own / other:.2f} times",
    )
    (own, other), _ = isolated(_beside_scenarios, options.simulator, options.rows, cap=8 * GIB)
    claims.check(own <= other, f"merging 20 takes {own:.2f} s, and 500 scenarios {other:.2f} s")


def _long_stream(rows: int) -> tuple[bool, float]:
    rng, started = np.random.default_rng(0), time.perf_counter()
    blocks = (rng.random((min(500_000, rows - start), 4)) for start in range(0, rows, 500_000))
    sketch = dscen.sketch(blocks)
    return bool(sketch.exact and sketch.stats["n_rows"] == rows), time.perf_counter() - started


def _wide(width: int, rows: int) -> tuple[int, int, float, float]:
    rng = np.random.default_rng(0)
    panel = rng.standard_t(5, (rows, width)) + rng.standard_normal((rows, 1))
    started = time.perf_counter()
    sketch = dscen.sketch(panel)
    return (
        len(sketch),
        sketch.stats["exact_degree"],
        sketch.moment_error,
        time.perf_counter() - started,
    )


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS[1:]))
    add("--simulator", default="workflows.studies.risk_books", help="has simulate(batch, rows)")
    add("--batches", type=int, default=20)
    add("--rows", type=count, default=500_000, help="in each batch")
    add("--store-rows", type=count, default=10**8)
    add("--stream-rows", type=count, default=10**9)
    add("--scratch", help="a folder for the store")
    options, claims = parser.parse_args(arguments), Claims()
    warnings.simplefilter("error", dscen.DscenWarning)
    simulate = importlib.import_module(options.simulator).simulate
    if "tails" in options.parts:
        tails(simulate, options.batches, options.rows)
    if "accuracy" in options.parts:
        accuracy(simulate, options.batches, options.rows, claims)
    if "speed" in options.parts:
        speed(options, claims)
    if "stream" in options.parts:
        (is_exact, seconds), peak = isolated(_long_stream, options.stream_rows, cap=4 * GIB)
        claims.check(
            is_exact and peak < GIB,
            f"a stream of {options.stream_rows:,} × 4 takes {seconds:.0f} s, {peak / GIB:.2f} GiB",
        )
    if "wide" in options.parts:
        for width, degree in ((100, 2), (1000, 1)):
            (size, found, error, seconds), _ = isolated(_wide, width, 150_000, cap=8 * GIB)
            claims.check(
                found == degree,
                f"150,000 × {width:,} gives {size:,} rows in {seconds:.0f} s, exact up to degree "
                f"{found}, with a moment error of {error:.1g}",
            )
    return claims.status


if __name__ == "__main__":
    sys.exit(main())
