"""From chosen rows to the `Scenarios` that a method returns, with notes on their levels."""

from typing import Any

import numpy as np

from dscen.engine import Runner
from dscen.engine.passes import Scan
from dscen.extraction.costs import LossTails, ScenarioCosts
from dscen.extraction.options import Options
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments.monomials import EXACT, Mismatch
from dscen.numerics.risk import risk_scale, weighted_cvar, weighted_quantile
from dscen.numerics.rows import Rows, places_of
from dscen.numerics.streams import Stream
from dscen.numerics.tails import tuning
from dscen.numerics.tails.portfolios import portfolio_tails
from dscen.phrases import counted, percent
from dscen.results.scenarios import Scenarios
from dscen.version import __version__

_N_PORTFOLIOS = 24
_ADVICE = "Ask for more scenarios with -n (n_scenarios), or for fewer or nearer levels."


def from_rows(runner: Runner, options: Options, scan: Scan, atoms: Rows, **stats: Any) -> Scenarios:
    """Label the atoms that have weight, and measure them. `stats` must hold the rank."""
    atoms = in_panel_order(atoms)
    found = scan.mismatch(atoms)
    stats["total_weight"] = scan.total_weight
    if scan.terms.features:
        stats["exact_features"] = scan.feature_gap(atoms) <= EXACT
    return from_points(runner, options, atoms.values, atoms.weights, found, stats, atoms.positions)


def in_panel_order(atoms: Rows) -> Rows:
    """List each atom that has weight once, by ascending position."""
    atoms = atoms[atoms.weights > 0]
    atoms = atoms.merged(atoms.positions)
    return atoms[np.argsort(atoms.positions)]


def from_points(
    runner: Runner,
    options: Options,
    points: Floats,
    weights: Floats,
    found: Mismatch,
    stats: dict[str, Any],
    rows: Integers | None = None,
) -> Scenarios:
    """Make the result. Points that are `rows` of the panel get those rows' labels."""
    labels = None
    if rows is not None:
        with runner.stage("labels"):
            labels = runner.panel.source.labels(rows)
    shared = runner.stats() | provenance(options)
    notes = [*shared["notes"], *stats.get("notes", ())]
    if options.start is not None:
        stats["n_carried"] = int(np.count_nonzero(places_of(options.start.points, points) >= 0))
    if options.loss is not None:
        notes += options.loss.notes_on_scenarios(points, weights, options.levels)
    return Scenarios(
        points=points,
        weights=weights,
        variables=runner.panel.variables,
        order=options.order,
        method=options.method,
        moment_error=found.error,
        exact=found.exact,
        stats=shared | stats | {"exact_degree": found.exact_degree, "notes": notes},
        sources=runner.panel.source.locations,
        rows=rows,
        labels=labels,
    )


def provenance(options: Options) -> dict[str, Any]:
    """Return the entries of `stats` that tell how a result was asked for, and what made it."""
    return {
        "seed": options.seed,
        "requested_count": options.n_scenarios,
        "dscen_version": __version__,
    }


def notes_on_common_rows(scan: Scan, atoms: Rows) -> list[str]:
    """Say so if the exact moments left a common row no room for its share."""
    if scan.common is None:
        return []
    places = places_of(atoms.values, scan.common.values)
    shares = np.bincount(places[places >= 0], atoms.weights[places >= 0], len(scan.common))
    missed = np.flatnonzero(np.abs(shares - scan.common.weights) > 1e-9)
    if not len(missed):
        return []
    return [
        f"A common row has {percent(scan.common.weights[missed[0]])} of the panel's probability, "
        f"but {percent(shares[missed[0]])} of the scenarios', since the exact moments take the "
        f"count. With {counted(len(missed), 'more scenario')}, it keeps its share."
    ]


def notes_on_levels(costs: ScenarioCosts, atoms: Rows, n_rows: int) -> list[str]:
    """Say which of the user's levels lie beyond the panel's `n_rows`, and which the atoms miss."""
    options, scan, notes = costs.options, costs.chooser.scan, []
    if beyond := [level for level in options.given_levels if (1 - level) * n_rows < 1 - 1e-9]:
        notes.append(
            f"The panel's {n_rows:,} rows do not reach {_named(beyond)}: less than one row lies "
            "beyond, so VaR and CVaR there are just the worst row's loss. Give more rows."
        )
    levels, advice = np.array(options.levels), _ADVICE
    if options.start is not None:
        advice += " If the panel has changed much, leave out `start`."
    if options.given_levels and options.tails:
        errors = _typical_errors(scan, atoms, levels, options.seed)
        if (is_missed := errors > tuning.NOTED_ERROR).any():
            notes.append(
                f"The count is too small for {_named(levels[is_missed])}: the CVaR of a typical "
                f"portfolio is off by about {100 * errors.max():.0f} %. {advice}"
            )
    if costs.loss_tails:
        errors = _worst_errors(costs.loss_tails, atoms)
        if (is_missed := errors > tuning.NOTED_ERROR).any():
            # Levels beyond the panel's rows share the last tail.
            missed = levels[is_missed[np.arange(len(levels)).clip(max=len(errors) - 1)]]
            notes.append(
                f"The count is too small for `loss` at {_named(missed)}: a VaR or CVaR is off by "
                f"about {100 * errors.max():.0f} % of that loss's CVaR less its mean. {advice}"
            )
    return notes


def _typical_errors(scan: Scan, atoms: Rows, levels: Floats, seed: int) -> Floats:
    """Estimate each level's median CVaR error, on portfolios that the search has not seen."""
    rng, width = Stream.NOTED_DIRECTIONS.generator(seed), atoms.values.shape[1]
    long_only = rng.dirichlet(np.ones(width), _N_PORTFOLIOS)
    vectors = -np.vstack([long_only, rng.standard_normal((_N_PORTFOLIOS, width))])
    points, weights = scan.scaling.standardise(scan.sample.values), scan.sample.weights
    actual = portfolio_tails(points, weights / weights.sum(), vectors, 1 - levels)[1]
    losses = scan.scaling.standardise(atoms.values) @ vectors.T
    gaps = np.abs(weighted_cvar(losses, atoms.weights, levels) - actual)
    sizes = risk_scale(actual, np.sqrt(atoms.weights @ losses**2))
    return np.median(gaps / np.where(sizes > 0, sizes, np.inf), axis=1)


def _worst_errors(aim: LossTails, atoms: Rows) -> Floats:
    """Estimate each level's worst error in a VaR or CVaR of the user's losses."""
    losses, levels = aim.losses(atoms), 1 - aim.tails
    of_var = np.abs(weighted_quantile(losses, atoms.weights, levels) - aim.quantiles)
    of_cvar = np.abs(weighted_cvar(losses, atoms.weights, levels) - aim.cvars)
    return (np.maximum(of_var, of_cvar) / aim.sizes).max(axis=1)


def _named(levels: Floats | list[float]) -> str:
    noun = "level" if len(levels) == 1 else "levels"
    return f"the {noun} {', '.join(f'{level:.10g}' for level in levels)}"
