"""Typical days beside tsam's: the regret of a capacity programme, duration curves, time, memory."""

import argparse
import itertools
import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import dscen
from workflows.benchmarks.isolation import GIB, isolated
from workflows.cluster.runs import Claims, scratch_folder
from workflows.studies import capacity_programme as programme
from workflows.studies.climates import climate

STRESS = {"demand": 1, "wind": -1.5, "solar": -1.5}
SETTINGS = programme.SETTINGS | {"seasonal": programme.SEASONAL}
PARTS = ("regret", "refine", "speed", "long")


class Days(NamedTuple):
    paths: np.ndarray
    weights: np.ndarray
    assignment: np.ndarray


def by_dscen(hours: pd.DataFrame, count: int, seed: int, **options) -> Days:
    found = dscen.typical_periods(hours, count, seed=seed, **options)
    return Days(found.paths, found.weights, found.assignment)


def by_tsam(hours: pd.DataFrame, count: int, *, tuned: bool) -> Days:
    """Hierarchical, with rescaled medoids. Tuned, it sees the stress and adds its peak day."""
    import tsam

    options, table = {}, hours
    if tuned:
        table = hours.assign(residual=hours @ pd.Series(STRESS))
        options["extremes"] = tsam.ExtremeConfig(method="new_cluster", max_value=["residual"])
    with warnings.catch_warnings(action="ignore"):
        found = tsam.aggregate(table, count - tuned, **options)
    paths = found.cluster_representatives[list(hours)].to_numpy().reshape(-1, 24, 3)
    assignment = np.asarray(found.cluster_assignments)
    return Days(paths, np.bincount(assignment, minlength=len(paths)) / len(assignment), assignment)


def contenders(hours: pd.DataFrame, count: int, seeds: int) -> Iterator[tuple[str, Days]]:
    if find_spec("tsam"):
        yield "tsam", by_tsam(hours, count, tuned=False)
        yield "tsam, tuned", by_tsam(hours, count, tuned=True)
    for seed in range(seeds):
        yield "dscen", by_dscen(hours, count, seed)
        yield "dscen, stress", by_dscen(hours, count, seed, stress=STRESS)


def duration_errors(hours: pd.DataFrame, typical: Days) -> np.ndarray:
    """The mean gap to each sorted series, and to the sorted stress, over its range."""
    mixes = np.column_stack([np.eye(3), list(STRESS.values())])
    truth, shares = np.sort(hours.to_numpy() @ mixes, axis=0), np.repeat(typical.weights, 24)
    levels = (np.arange(len(truth)) + 0.5) / len(truth)
    values = typical.paths.reshape(-1, 3) @ mixes
    curves = np.quantile(values, levels, axis=0, weights=shares, method="inverted_cdf")
    return np.abs(curves - truth).mean(axis=0) / np.ptp(truth, axis=0)


def regret_measure(hours: pd.DataFrame, name: str) -> Callable[[np.ndarray], float]:
    days, setting = hours.to_numpy().reshape(-1, 24, 3), SETTINGS[name]
    least = programme.least_cost(days, setting)
    return lambda capacities: programme.total_cost(capacities, days, setting) / least - 1


def compare(
    panels: list[pd.DataFrame], counts: list[int], seeds: int, settings: list[str]
) -> dict[str, dict[str, list]]:
    """For each contender: its regrets, and its errors in the curves and hour by hour."""
    found: dict[str, dict[str, list]] = defaultdict(lambda: defaultdict(list))
    for hours in panels:
        regret_of = {name: regret_measure(hours, name) for name in settings}
        for count in counts:
            for contender, typical in contenders(hours, count, seeds):
                found[contender]["curves"].append(duration_errors(hours, typical))
                misfit = typical.paths[typical.assignment].reshape(-1, 3) - hours.to_numpy()
                found[contender]["hours"].append(
                    np.sqrt(np.mean((misfit / np.ptp(hours.to_numpy(), 0)) ** 2))
                )
                for name in settings:
                    built = programme.build(*typical[:2], SETTINGS[name], typical.assignment)
                    kind = "seasonal" if SETTINGS[name].seasonal else "battery"
                    found[contender][kind].append(regret_of[name](built))
    return found


def spread(regrets: list[float]) -> str:
    marks = np.percentile(regrets, [50, 90, 100]) if regrets else []
    return " / ".join(f"{100 * mark:.2f}" for mark in marks)


def print_table(title: str, found: dict[str, dict[str, list]]) -> None:
    print(f"\n{title}. Regrets in %: median / 90th percentile / worst. Errors in % of ranges.\n")
    print("| Method | Regret | With a seasonal store | Series' curves | Stress' curve | Hours |")
    print("|---|---|---|---|---|---|")
    for contender, own in found.items():
        errors = 100 * np.mean(own["curves"], axis=0)
        cells = [spread(own["battery"]), spread(own["seasonal"])]
        cells += [f"{e:.2f}" for e in (errors[:3].mean(), errors[3], 100 * np.mean(own["hours"]))]
        print(f"| {contender} | {' | '.join(cells)} |")


def refined(hours: pd.DataFrame, name: str, count: int, seed: int):
    setting = SETTINGS[name]
    return dscen.refine(
        hours,
        lambda days: programme.build(days.paths, days.weights, setting),
        loss=lambda built, days: (
            setting.hourly @ built + programme.running_costs(built, days, setting)
        ),
        n_scenarios=count,
        level=None,
        period="1D",
        seed=seed,
    )


def print_refined(title: str, panels: list[pd.DataFrame], seeds: int) -> None:
    regrets, rounds, converged = [], [], []
    for hours, name in itertools.product(panels, programme.SETTINGS):
        regret_of = regret_measure(hours, name)
        for seed in range(seeds):
            with warnings.catch_warnings(action="ignore", category=dscen.DscenWarning):
                found = refined(hours, name, 12, seed)
            regrets.append(regret_of(found.decision))
            rounds.append(len(found.history))
            converged.append(found.converged)
    print(
        f"\n{title}, by refine with 12 days and no stress: regret {spread(regrets)} %; "
        f"{np.mean(rounds):.1f} rounds on average, and {sum(converged)} of {len(rounds)} converged"
    )


def speed(hours: pd.DataFrame, counts: list[int], claims: Claims) -> None:
    def seconds(run: Callable[..., Days], *arguments, **options) -> float:
        times = []
        for _ in range(6):
            started = time.perf_counter()
            run(hours, *arguments, **options)
            times.append(time.perf_counter() - started)
        return float(np.median(times[1:]))

    for count in counts:
        own = max(seconds(by_dscen, count, 0, stress=stress) for stress in (None, STRESS))
        peer = seconds(by_tsam, count, tuned=False) if find_spec("tsam") else np.inf
        claim = f"{count} of {len(hours) // 24} days: {own:.2f} s, and tsam {peer:.2f} s"
        claims.check(own <= 10 * peer, claim)


def write_store(store: Path, years: int) -> None:
    chunks = {name: {"chunks": (10 * 8760,)} for name in (*STRESS, "time")}
    with warnings.catch_warnings(action="ignore"):
        climate(0, years).to_xarray().to_zarr(store, encoding=chunks)


def time_store(store: Path) -> float:
    by_dscen(climate(1, 6), 12, 0, stress=STRESS)
    started = time.perf_counter()
    found = dscen.typical_periods(store, 12, stress=STRESS)
    assert found.exact
    return time.perf_counter() - started


def long_stores(years: int, scratch: str | None, claims: Claims) -> None:
    seconds = []
    for length in (years // 10, years):
        with scratch_folder(scratch, 32 * 8760 * length) as folder:
            isolated(write_store, folder / "hours.zarr", length, cap=8 * GIB)
            elapsed, peak = isolated(time_store, folder / "hours.zarr", cap=4 * GIB)
        seconds.append(elapsed)
        claims.check(peak < GIB, f"{length:,} years: {elapsed:.1f} s in {peak / GIB:.2f} GiB")
    ratio = seconds[1] / seconds[0]
    claims.check(ratio <= 11, f"ten times the years take {ratio:.1f} times as long")


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("files", nargs="*", help="CSV files of whole days, with time, demand, wind and solar")
    add("--climates", type=int, help="made-up ones; by default 4, or none beside files")
    add("--parts", nargs="+", choices=PARTS, default=PARTS)
    add("--counts", nargs="+", type=int, default=[8, 12, 24, 48])
    add("--settings", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    add("--seeds", type=int, default=2)
    add("--years", type=int, default=1000, help="of the longer store")
    add("--scratch", help="a folder for the stores")
    options, claims = parser.parse_args(arguments), Claims()
    n_climates = 4 * (not options.files) if options.climates is None else options.climates
    read = [pd.read_csv(file, index_col=0, parse_dates=True) for file in options.files]
    groups = {
        "The files": [hours[list(STRESS)] for hours in read],
        "Made-up climates": [climate(100 + seed) for seed in range(n_climates)],
    }
    groups = {title: panels for title, panels in groups.items() if panels}
    if not find_spec("tsam"):
        print("tsam is not installed, so it is left out: pip install tsam")
    for title, panels in groups.items() if "regret" in options.parts else ():
        print_table(title, compare(panels, options.counts, options.seeds, options.settings))
    for title, panels in groups.items() if "refine" in options.parts else ():
        print_refined(title, panels, options.seeds)
    if "speed" in options.parts:
        speed(next(iter(groups.values()))[0], options.counts, claims)
    if "long" in options.parts:
        long_stores(options.years, options.scratch, claims)
    return claims.status


if __name__ == "__main__":
    sys.exit(main())
