"""Reduced time for networks, beside tsam's: the regret of a capacity programme on several nodes."""

import argparse
import hashlib
import sys
import time
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import dscen
from workflows.cluster.runs import Claims
from workflows.studies.climates import climate
from workflows.studies.network_programme import (
    HOURS_PER_STEP,
    Dispatch,
    Network,
    Time,
    build,
    made_up_network,
)

GERMAN_LINES = [
    ("50hertz", "tennet"),
    ("tennet", "amprion"),
    ("amprion", "transnetbw"),
    ("tennet", "transnetbw"),
]
READ = {
    "germany": ("network_germany.csv", GERMAN_LINES, None),
    "hydrogen": ("network_germany.csv", GERMAN_LINES, "tennet"),
    "rts": ("network_rts.csv", [("R1", "R2"), ("R2", "R3"), ("R1", "R3")], None),
}
MADE_UP = {"made-up": False, "made-up-hydrogen": True}


class Size(NamedTuple):
    """So many days of so many segments, or without days the segments of the whole series."""

    days: int | None
    segments: int

    def __str__(self) -> str:
        segments = f"{self.segments} segments"
        return segments if self.days is None else f"{self.days} days of {segments}"


SIZES = {"segments": Size(None, 384), "24": Size(24, 4), "48": Size(48, 4)}
MOST_REGRET = {
    (SIZES["segments"], "dscen"): (2, 35, 60),
    (SIZES["segments"], "dscen, operate"): (0.5, 15, 2),
    (SIZES["24"], "dscen, operate"): (2, 3.5, 2.5),
    (SIZES["48"], "dscen, operate"): (1.5, 2, 2),
}
"""The median in per cent, for each network in `READ`."""
MOST_OF_ANY_SEED = {(SIZES["24"], "dscen, operate"): 6}


def network_named(name: str, folder: Path | None) -> Network:
    if name in MADE_UP:
        return made_up_network(1, cavern=MADE_UP[name])
    file, lines, cavern = READ[name]
    return Network(pd.read_csv(folder / file, index_col=0, parse_dates=True), lines, cavern)


def optimum_file(network: Network, cache: Path) -> Path:
    """Name a file by all that the network's least cost depends on."""
    source = Path(sys.modules[Network.__module__].__file__).read_bytes()
    facts = f"{network.series.to_csv()}{network.lines}{network.cavern}".encode()
    return cache / f"{hashlib.sha256(source + facts).hexdigest()[:16]}.txt"


def least_cost(network: Network, cache: Path) -> float:
    """Build on all steps. That takes minutes, so the cost is kept in the cache."""
    file = optimum_file(network, cache)
    if not file.exists():
        cost = Dispatch(network)(build(network, network.all_steps))[0].sum()
        cache.mkdir(parents=True, exist_ok=True)
        file.write_text(str(cost))
    return float(file.read_text())


def by_tsam(network: Network, size: Size) -> Time:
    """It gets the stress as a column, and the days of that column's peak hour and peak day."""
    import tsam

    series = network.series
    table = series.assign(residual=series @ pd.Series(network.rough_stress))
    options = {"segments": tsam.SegmentConfig(n_segments=size.segments)}
    if size.days is None:
        options |= {"n_clusters": 1, "period_duration": HOURS_PER_STEP * len(series)}
    else:
        peaks = {"max_value": ["residual"], "max_period": ["residual"]}
        peak_days = {
            table["residual"].idxmax().date(),
            table["residual"].resample("D").sum().idxmax().date(),
        }
        options["extremes"] = tsam.ExtremeConfig(method="new_cluster", **peaks)
        options["n_clusters"] = size.days - len(peak_days)
    with warnings.catch_warnings(action="ignore"):
        found = tsam.aggregate(table, **options)
    typical, assignment = found.cluster_representatives, np.asarray(found.cluster_assignments)
    durations = typical.index.get_level_values(-1).to_numpy().reshape(-1, size.segments)
    paths = typical[list(series)].to_numpy().reshape(*durations.shape, -1)
    weights = np.bincount(assignment, minlength=len(paths)) / len(assignment)
    return Time(paths, durations, weights, assignment)


def costs_of(network: Network, size: Size, seeds: int, rounds: int) -> dict[str, list[float]]:
    """Return each contender's yearly costs, one for each seed."""
    dispatch, costs = Dispatch(network), {"tsam, tuned": [], "dscen": [], "dscen, operate": []}
    if find_spec("tsam"):
        costs["tsam, tuned"].append(dispatch(build(network, by_tsam(network, size)))[0].sum())
    for seed in range(seeds):
        options = {"n_segments": size.segments, "stress": network.rough_stress, "seed": seed}
        if size.days is not None:
            plain = dscen.typical_periods(network.series, size.days, **options)
            costs["dscen"].append(dispatch(build(network, plain))[0].sum())
            options |= {"period": "1D", "n_scenarios": size.days}
        with warnings.catch_warnings(action="ignore", category=dscen.DscenWarning):
            refined = dscen.refine(
                network.series,
                lambda periods: build(network, periods),
                operate=dispatch,
                rounds=rounds,
                **options,
            )
        if size.days is None:  # The first round is what `segments` gives.
            costs["dscen"].append(refined.history["actual"][1] * len(network.series))
        costs["dscen, operate"].append(refined.actual * len(network.series))
    return {contender: own for contender, own in costs.items() if own}


def compare(networks: dict[str, Network], options: argparse.Namespace, claims: Claims) -> None:
    print("Regret in %: the median over the seeds, and in brackets the worst.\n")
    print(f"| Time | Method | {' | '.join(networks)} |\n|---|---|{'---|' * len(networks)}")
    optima = {name: least_cost(network, options.cache) for name, network in networks.items()}
    regrets: dict[tuple[Size, str], dict[str, np.ndarray]] = {}
    for size in map(SIZES.get, options.sizes):
        for name, network in networks.items():
            for contender, costs in costs_of(network, size, options.seeds, options.rounds).items():
                own = 100 * (np.array(costs) / optima[name] - 1)
                regrets.setdefault((size, contender), {})[name] = own
        for contender in (contender for own_size, contender in regrets if own_size == size):
            cells = [
                f"{np.median(r):.2f} ({r.max():.2f})" for r in regrets[size, contender].values()
            ]
            print(f"| {size} | {contender} | {' | '.join(cells)} |", flush=True)
    for run in (run for run in MOST_REGRET if run in regrets):
        for name, most in zip(READ, MOST_REGRET[run], strict=True):
            if (own := regrets[run].get(name)) is not None:
                holds = np.median(own) <= most and own.max() <= MOST_OF_ANY_SEED.get(run, np.inf)
                claims.check(holds, f"{run[0]}, {run[1]}, {name}: at most {most} %")


def time_long_series(years: int, n_series: int, claims: Claims) -> None:
    def seconds(length: float) -> float:
        sites = [climate(seed, length) for seed in range(n_series // 3)]
        hours = pd.concat(sites, axis=1, keys=range(len(sites)))
        started = time.process_time()
        assert dscen.segments(hours, int(400 * length), stress=[1, -1.5, -1.5] * len(sites)).exact
        return time.process_time() - started

    seconds(0.1)  # This loads the compiled loops.
    short, long = seconds(years / 10), seconds(years)
    claim = f"{years} years of {n_series} series take {long:.1f} s, and a tenth {short:.1f} s"
    claims.check(long <= 12 * short, claim)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("folder", nargs="?", type=Path, help="holds network_germany.csv and network_rts.csv")
    add("--networks", nargs="*", choices=[*READ, *MADE_UP], help="by default, all that can be had")
    add("--sizes", nargs="+", choices=SIZES, default=list(SIZES))
    add("--seeds", type=int, default=3)
    add("--rounds", type=int, default=6)
    add("--cache", type=Path, default=Path("output/optima"), help="keeps each network's least cost")
    add("--years", type=int, help="also time the segments of so many years of hours")
    add("--series", type=int, default=300, help="with --years")
    options, claims = parser.parse_args(arguments), Claims()
    names = options.networks
    if names is None:
        names = [*READ, *MADE_UP] if options.folder else list(MADE_UP)
    if options.folder is None and not set(names) <= set(MADE_UP):
        parser.error("name the folder that holds these networks' series")
    if not find_spec("tsam"):
        print("tsam is not installed, so it is left out: pip install tsam")
    if names:
        compare({name: network_named(name, options.folder) for name in names}, options, claims)
    if options.years:
        time_long_series(options.years, options.series, claims)
    return claims.status


if __name__ == "__main__":
    sys.exit(main())
