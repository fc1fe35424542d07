"""Measuring any scenarios against a whole panel."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.linalg import norm
from numpy.typing import ArrayLike

from dscen.arguments import whole_number
from dscen.engine import Progress, Runner, Statistic, Together
from dscen.engine.panel import Panel, Sketched
from dscen.engine.panel.keys import group_name
from dscen.engine.passes.profile import Profile, on_columns, profiling
from dscen.engine.passes.summaries import is_common
from dscen.errors import DscenError, warn
from dscen.measures import wording
from dscen.measures.evaluation import evaluate_scenarios, evaluation_on
from dscen.measures.findings import (
    FAMILIES,
    Findings,
    Marginals,
    OwnLosses,
    TailErrors,
    relative_gaps,
)
from dscen.measures.groups import GroupCheck, group_survey
from dscen.measures.loss_figures import Curves, require_few_losses
from dscen.measures.losses import Losses, allocated, read_loss
from dscen.measures.narrowing import ROUNDING, Measurement, measure, once, together
from dscen.measures.panel_figures import (
    QUANTILE_LEVELS,
    FeatureComparison,
    PanelFigures,
    common_rows,
    panel_figures,
    require_room_for_check,
    variable_quantiles,
)
from dscen.measures.reports import require_report_destination, write_report
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments import n_monomials
from dscen.numerics.moments.monomials import (
    Mismatch,
    mismatch,
    moment_matrix,
    point_moments,
    substitute,
)
from dscen.numerics.risk import risk_scale, weighted_cvar, weighted_quantile
from dscen.numerics.rows import places_of
from dscen.numerics.scaling import Spread
from dscen.numerics.streams import Stream
from dscen.numerics.threads import single_threaded_blas
from dscen.phrases import listing, plain
from dscen.results.display import Exactness
from dscen.results.from_sketch import note_on_lacking
from dscen.results.members import SKETCH, inputs_of
from dscen.results.pairing import Pairing, open_for, pair
from dscen.results.scenarios import Scenarios, load
from dscen.results.views import Scene, Views
from dscen.sources.grouping import with_groups
from dscen.sources.vectors import is_named

TAIL_LEVELS = (0.95, 0.99)
N_DIRECTIONS = 200
_LOST_EXACTNESS = "The scenarios were exact when made, so this panel has other rows or row weights."
_MEASURES = (
    "exact", "moment_error", "worst_moment_error", "moment_error_by_degree", "paper_error",
    "from_panel", "effective_size", "order", "seed", "n_scenarios", "n_rows", "n_dropped",
    "passes", "variables", "notes", "grade", "levels", "feature_error",
    "allocation_error",
)  # fmt: skip


class Check(Findings):
    """How well scenarios stand for a panel. Errors are fractions, so 0.02 is 2 %.

    Attributes:
        verdict, grade, notes: The outcome in words; "green", "amber" or "red"; and notes, such as
            that holdings seem to lack a sign.
        exact, moment_error, effective_size: As docs/accuracy.md defines them. Scenarios that give a
            constant variable another value are not exact.
        worst_moment_error, moment_error_by_degree: The largest error of one moment, and each
            degree's part of the moment error, whose squares add up to its square.
        paper_error: The relative Frobenius error of the moment matrix of the monomials up to degree
            `order`, in the panel's own units.
        long_only, short_only, long_short: The `TailErrors` of the random portfolios.
        loss: With `loss`, the `OwnLosses`.
        allocation_error: With `allocate`, Σ|error| / Σ|contribution| for each level.
        feature_error: The largest error of a feature's mean, in its standard deviations.
        panel, scenarios: The `Marginals` of each side.
        quantile_gaps: Each variable's largest gap between their quantiles, in standard deviations.
        groups: With `by`, a table of each group's `share`, `scenario_share`, `n_scenarios`,
            `exact_degree`, `moment_error`, `long_only`, `short_only` and `long_short`. Beyond 32
            groups the tail errors rest on fewer than 200 portfolios, but on at least 8.
        from_panel: Whether each scenario is the panel's row at its position, to 14 digits, or
            `None` without positions. If it is false you get a warning, and still all measures.
        variables, levels, order, seed, n_scenarios, n_rows, n_dropped, passes: What was measured,
            and in how many reads.
    """

    @property
    def verdict(self) -> str:
        """The findings in a sentence or two."""
        return " ".join(wording.verdict(self))

    def to_dict(self) -> dict[str, Any]:
        """Return the findings in the types of JSON, with only `median` and `worst` of tail errors.

        A number that overflowed is `None`.
        """
        found = {name: getattr(self, name) for name in ("verdict", *_MEASURES)}
        for name in FAMILIES:
            tail = getattr(self, name)
            found[name] = {"median": tail.median, "worst": tail.worst}
        if self.loss is not None:
            losses = self.loss.to_pandas().reset_index()
            found["loss"] = losses.astype({"loss": str}).to_dict("records")
        if self.groups is not None:
            names = map(group_name, self.groups.index)
            found["groups"] = [
                {"group": name} | row
                for name, row in zip(names, self.groups.to_dict("records"), strict=True)
            ]
        found["panel"] = self.panel.to_pandas().to_dict("index")
        found["scenarios"] = self.scenarios.to_pandas().to_dict("index")
        return plain(found, strict=True)

    def __repr__(self) -> str:
        return wording.as_text(self)


def check(
    scenarios: Any,
    panel: Any,
    *,
    order: int | None = None,
    seed: int = 0,
    progress: Callable[[Progress], None] | None = None,
    report: str | os.PathLike[str] | None = None,
    loss: Any = None,
    allocate: bool = False,
    levels: ArrayLike | None = None,
    features: Callable[[Floats], Floats] | None = None,
    by: str | Sequence[str] | None = None,
    overwrite: bool = False,
) -> Check:
    """Measure how well scenarios stand for a panel, on all its rows, and return a `Check`.

    See docs/accuracy.md.

    Args:
        scenarios: `Scenarios`, a path that `load` reads, or such a table as a DataFrame.
        panel: A `Panel`, or a source, of which only the scenarios' variables are read. They are
            paired by name, or by position if one side has no names. If a `Panel` has them in
            another order, holdings must be named, and functions are refused.
        order: Moments are compared up to degree 2·order. By default the scenarios' own, or 1.
        seed: Draws the random portfolios.
        progress: Called with a `Progress` as the work advances.
        report: Where to write an HTML page. It needs the `plot` extra.
        loss, allocate: As for `evaluate`. They are measured on both sides.
        levels: The levels of every VaR and CVaR, between 0 and 1. By default the scenarios' own, or
            0.95 and 0.99.
        features: A function from an (n, d) block to (n, k) values, whose means are compared too.
        by: Labels that make groups, as for `extract`. Their moments and tails are measured too.
        overwrite: Let `report` replace a file other than an unchanged report of dscen.

    Two points can have the mean and the variance of a panel, and still miss its tails:

    >>> import dscen, numpy as np
    >>> panel = np.random.default_rng(0).standard_normal((10_000, 1))
    >>> points = panel.mean() + panel.std() * np.array([[-1], [1]])
    >>> found = dscen.check(dscen.Scenarios(points=points, weights=[0.5, 0.5]), panel)
    >>> found.exact, round(found.long_only.median, 1), found.grade
    (True, 0.6, 'amber')
    """
    if isinstance(panel, Scenarios) and panel.method != SKETCH:
        raise DscenError(
            "The second argument holds scenarios, but the panel comes second. Swap them."
        )
    scenarios = _as_scenarios(scenarios)
    order = whole_number("order", (scenarios.order or 1) if order is None else order, 1)
    seed = whole_number("seed", seed, 0)
    tail_levels = _read_levels(scenarios.stats.get("levels") if levels is None else levels)
    panel = panel if isinstance(panel, Panel) else open_for(scenarios, panel)
    pairing = pair(scenarios, with_groups(panel, by, scenarios.variables))
    width = len(pairing.columns)
    require_room_for_check(width, order, len(FAMILIES) * N_DIRECTIONS, len(tail_levels))
    if pairing.is_reordered and (features is not None or not (loss is None or is_named(loss))):
        raise DscenError(
            f"The scenarios have the variables {listing(scenarios.variables)}, but the panel has "
            "them in another order, so it is unclear which order `loss` or `features` takes.\n"
            "Open the panel with `variables=scenarios.variables`, or give holdings as a Series."
        )
    source = pairing.panel.source
    inputs = [*source.locations, *inputs_of(scenarios)]
    target = None
    if report is not None:
        target = require_report_destination(report, inputs, overwrite=overwrite)

    def of_columns(statistics: dict[str, Statistic]) -> Statistic:
        return on_columns(pairing.columns, Together(statistics))

    runner = Runner(pairing.panel, progress=progress)
    with single_threaded_blas():
        compared = None if features is None else FeatureComparison.of(features, pairing)
        given = None if loss is None else read_loss(loss, pairing.variables, lambda: pairing.points)
        if allocate:
            given = allocated(given, pairing.variables)
        if given:
            require_few_losses(given, len(tail_levels))
        surveys = {"panel": profiling(pairing.panel, width, pairing.places)}
        if by is not None:
            surveys["groups"] = group_survey(width)
        survey = runner.read(of_columns(surveys), "survey")
        profile, directions = survey["panel"], draw_directions(width, seed)
        from_panel, notes = _origin(pairing, profile, runner.stats()["n_rows"])

        alongside: dict[str, Measurement[Any]] = {"quantiles": variable_quantiles(profile)}
        if target:
            views = Views.choose(profile.spread, profile.sample.values, pairing.points)
            alongside["masses"] = once(views)
        if compared:
            alongside["features"] = once(compared.statistic())
        if common := common_rows(profile):
            alongside["common"] = once(common)
        measurements: dict[str, Measurement[Any]] = {
            "panel": panel_figures(profile, order, directions, np.array(tail_levels), alongside)
        }
        if by is not None:
            groups = GroupCheck.begin(survey["groups"], pairing, order, directions, tail_levels)
            measurements["groups"] = groups.findings(from_panel)
        if given:
            measurements["loss"] = _own_losses(pairing, profile, given, tail_levels, bool(target))
        found = measure(runner, together(measurements, of_columns))

        figures, of_groups, stats = found["panel"], found.get("groups", {}), runner.stats()
        own, curves = found.get("loss", (None, None))
        overall, moments = _moment_errors(pairing, profile.spread, figures.moments, order)
        notes += [*of_groups.pop("notes", ()), *(own.panel.notes if own else ())]
        findings = Check(
            **of_groups,
            **moments,
            **_exactness(scenarios, order, overall, compared, figures),
            **_tail_errors(pairing, figures, directions, tail_levels),
            **_both_marginals(pairing, figures),
            **{key: stats[key] for key in ("n_rows", "n_dropped", "passes")},
            _common_shares=_common_shares(pairing, figures, stats["n_rows"]),
            from_panel=from_panel,
            effective_size=float(1 / np.sum(scenarios.weights**2)),
            loss=own,
            order=order,
            seed=seed,
            n_scenarios=len(scenarios),
            notes=(*notes, *_lost_exactness(scenarios, overall, order), *pairing.notes),
        )
    if pairing.panel.sketched:
        findings = _against_sketch(
            findings, pairing.panel.sketched, with_features=features is not None
        )
    if target:
        from dscen.measures.check_page import render

        scene = Scene(
            pairing.variables, pairing.points, scenarios.weights, views, figures.alongside["masses"]
        )
        write_report(target, render(findings, scene, curves, source.name, scenarios.stats))
    if from_panel is False:
        warn(notes[0])
    return findings


def _against_sketch(findings: Check, sketched: Sketched, *, with_features: bool) -> Check:
    """Say that the figures are a sketch's, and call exact only what that holds of its panel."""
    if sketched.is_whole:
        return findings
    notes, lacking = [note for note in findings.notes if note != _LOST_EXACTNESS], []
    if not sketched.holds_degree(2 * findings.order):
        lacking.append(f"all moments up to degree {2 * findings.order}")
        findings = replace(findings, exact=False)
    elif len(notes) < len(findings.notes):
        notes.append(_LOST_EXACTNESS)
    if with_features:
        lacking.append("the features' means")
    if lacking:
        notes.append(note_on_lacking(lacking))
        warn(notes[-1])
    if findings.loss is None:  # Otherwise the loss's evaluation has said so.
        notes.append(sketched.note)
    return replace(findings, notes=tuple(notes), _of_sketch=True)


def _as_scenarios(given: Any) -> Scenarios:
    if isinstance(given, Scenarios):
        return given
    if isinstance(given, pd.DataFrame):
        return Scenarios.from_pandas(given)
    if isinstance(given, str | os.PathLike):
        return load(given)
    raise DscenError(
        f"The first argument is a {type(given).__name__}, not scenarios. "
        'Give Scenarios, the path of a saved result, or a table with a column "probability". '
        "For arrays, use dscen.Scenarios(points=..., weights=...)."
    )


def _read_levels(levels: ArrayLike | None) -> tuple[float, ...]:
    if levels is None:
        return TAIL_LEVELS
    wanted = np.atleast_1d(levels)
    is_list = wanted.ndim == 1 and wanted.size and wanted.dtype.kind == "f"
    if not (is_list and np.all((wanted > 0) & (wanted < 1))):
        raise DscenError(
            f"`levels` must list probabilities between 0 and 1, such as 0.995; got {levels!r}."
        )
    return tuple(dict.fromkeys(wanted.tolist()))


def draw_directions(n_variables: int, seed: int) -> Floats:
    """Draw the long-only directions, and stack them with the other families'."""
    # Extraction draws from other streams, so no pair of seeds gives it these directions.
    random = Stream.CHECK_DIRECTIONS.generator(seed)
    long_only = random.dirichlet(np.ones(n_variables), N_DIRECTIONS)
    return np.vstack([long_only, -long_only, random.standard_normal((N_DIRECTIONS, n_variables))])


def _own_losses(
    pairing: Pairing, profile: Profile, losses: Losses, levels: tuple[float, ...], with_curves: bool
) -> Measurement[tuple[OwnLosses, tuple[Curves, Curves] | None]]:
    points, wanted = pairing.points, np.array(levels)
    on_panel, curves = yield from evaluation_on(
        pairing.panel, losses, wanted, profile.sample, with_curves=with_curves
    )
    values = losses.function(points)
    own = OwnLosses(
        panel=on_panel,
        scenarios=evaluate_scenarios(pairing.scenarios, points, losses, wanted),
        n_beyond=_n_beyond(values, on_panel.quantiles),
    )
    return own, curves and (curves, Curves.of_scenarios(values, pairing.scenarios.weights))


def _n_beyond(losses: Floats, quantiles: Floats) -> Integers:
    """Count the (m, k) losses above each of the (levels, k) quantiles by more than rounding."""
    return np.array([(losses > row + ROUNDING * np.abs(row)).sum(axis=0) for row in quantiles])


def _moment_errors(
    pairing: Pairing, spread: Spread, sequence: Floats, order: int
) -> tuple[Mismatch, dict[str, Any]]:
    weights = pairing.scenarios.weights
    ends = [n_monomials(len(pairing.columns), degree) for degree in range(2 * order)]
    # The powers of points far from the panel may overflow; the errors are then not finite.
    with np.errstate(over="ignore", invalid="ignore"):
        standardised = spread.scaling.standardise(pairing.points)
        overall = mismatch(standardised, weights, sequence, order)
        gaps = point_moments(standardised, weights, order) - sequence
        by_degree = [norm(own) / norm(sequence) for own in np.split(gaps, ends)[1:]]
        paper = _raw_norm(gaps, spread, order) / _raw_norm(sequence, spread, order)
    return overall, {
        "exact": overall.exact,
        "moment_error": overall.error,
        "worst_moment_error": overall.worst,
        "moment_error_by_degree": dict(enumerate(map(float, by_degree), start=1)),
        "paper_error": paper,
    }


def _exactness(
    scenarios: Scenarios,
    order: int,
    moments: Mismatch,
    compared: FeatureComparison | None,
    figures: PanelFigures,
) -> dict[str, Any]:
    promised = _promised(scenarios, order, int(np.count_nonzero(figures.spread.deviation)))
    if compared is None:
        return {
            "_promised": Exactness(promised.degree),
            "_measured": Exactness(moments.exact_degree),
        }
    spread = figures.alongside["features"]
    return {
        "feature_error": compared.error(spread),
        "_promised": promised,
        "_measured": Exactness(moments.exact_degree, compared.is_exact(spread)),
    }


def _promised(scenarios: Scenarios, order: int, n_varying: int) -> Exactness:
    """Tell what a check at `order` must find exact: what `stats` say, or else the count allows."""
    stats, weights = scenarios.stats, scenarios.weights
    if stats.get("equal_weights"):
        return Exactness(0)
    if "exact_degree" in stats:
        if stats.get("exact_guaranteed"):
            return Exactness(2 * min(order, scenarios.order or order), "exact_features" in stats)
        return Exactness(min(stats["exact_degree"], 2 * order), bool(stats.get("exact_features")))
    # No count allows equally likely rows of a panel to be exact.
    if scenarios.rows is not None and np.ptp(weights) <= 1e-12 * weights[0]:
        return Exactness(0)
    degrees = [0, 1, *range(2, 2 * order + 1, 2)]
    return Exactness(max(k for k in degrees if n_monomials(n_varying, k) <= len(weights)))


def _common_shares(pairing: Pairing, figures: PanelFigures, n_rows: int) -> tuple[float, float]:
    """Find the common row that is furthest off, and return its two probabilities."""
    if (rows := figures.alongside.get("common")) is None:
        return 0.0, 0.0
    actual = rows.weights / figures.spread.mass
    places = places_of(pairing.points, rows.values)
    claimed = np.bincount(places + 1, pairing.scenarios.weights, len(rows) + 1)[1:]
    shares = np.column_stack([actual, claimed])[is_common(actual, n_rows)].tolist()
    return max(map(tuple, shares), key=lambda pair: abs(pair[0] - pair[1]), default=(0.0, 0.0))


def _raw_norm(sequence: Floats, spread: Spread, order: int) -> float:
    """Compute ‖M‖ in the panel's units from moments of z, up to a factor that prevents overflow."""
    n_variables = len(spread.scaling.mean)
    unit = max(1.0, np.abs(spread.scaling.mean).max(), spread.deviation.max())
    scale, mean = spread.scaling.scale / unit, spread.scaling.mean / unit
    if order == 1:  # The general way takes d³ steps, which thousands of variables cannot afford.
        matrix = moment_matrix(sequence, n_variables, 1)
        for side in (matrix, matrix.T):
            side[1:] = scale[:, None] * side[1:] + np.outer(mean, side[0])
            side[0] /= unit
        return float(norm(matrix))
    raw = substitute(sequence, np.diag(scale), mean, order)
    for degree in range(2 * order):
        raw[: n_monomials(n_variables, degree)] /= unit
    return float(norm(moment_matrix(raw, n_variables, order)))


def _tail_errors(
    pairing: Pairing, figures: PanelFigures, directions: Floats, levels: tuple[float, ...]
) -> dict[str, Any]:
    standardised = figures.spread.scaling.standardise(pairing.points).T
    weights, losses = pairing.scenarios.weights, figures.losses
    actual, found = figures.loss_quantiles, []
    # A few directions at a time, since another tool's set may be a large sample.
    for some in np.array_split(np.arange(len(losses)), 20):
        values = (losses[some] @ standardised).T
        risks = (risk(values, weights, levels) for risk in (weighted_cvar, weighted_quantile))
        found.append((*risks, _n_beyond(values, actual[some].T)))
    cvars, quantiles, n_beyond = (np.hstack(figure).T for figure in zip(*found, strict=True))
    errors = relative_gaps(quantiles - actual, risk_scale(actual, figures.cvars), directions)
    by_family = np.split(np.arange(len(losses)), len(FAMILIES))
    return {
        name: TailErrors(
            levels=levels,
            directions=directions[family],
            panel=figures.cvars[family],
            scenarios=cvars[family],
            quantile_errors=errors[family],
            n_beyond=n_beyond[family],
        )
        for name, family in zip(FAMILIES, by_family, strict=True)
    }


def _both_marginals(pairing: Pairing, figures: PanelFigures) -> dict[str, Any]:
    def marginals(summary: Spread, quantiles: Floats) -> Marginals:
        return Marginals(
            variables=pairing.variables,
            mean=summary.scaling.mean,
            std=summary.deviation,
            minimum=summary.least,
            maximum=summary.greatest,
            levels=QUANTILE_LEVELS,
            quantiles=quantiles,
        )

    points, weights = pairing.points, pairing.scenarios.weights
    quantiles = weighted_quantile(points, weights, QUANTILE_LEVELS).T
    return {
        "panel": marginals(figures.spread, figures.alongside["quantiles"]),
        "scenarios": marginals(Spread.of(points.T, weights), quantiles),
    }


def _origin(pairing: Pairing, profile: Profile, n_rows: int) -> tuple[bool | None, list[str]]:
    """Tell whether the scenarios are rows of the panel, and note any signs that it is another."""
    foreign, notes = pairing.foreign_rows(profile.wanted), []
    if foreign is not None and len(foreign):
        notes.append(
            f"At {len(foreign):,} of the {len(pairing.points):,} scenarios' positions, first at "
            f"row {foreign[0]}, {pairing.panel.source.name} has other values or no usable row. "
            "It is another panel, has changed, or is read with other options than at extraction; "
            "or the scenarios were rounded, as a spreadsheet does when it saves them."
        )
    then = pairing.scenarios.stats.get("n_rows")
    if then and then != n_rows:
        notes.append(f"The scenarios were made from {then:,} rows, but this panel has {n_rows:,}.")
    return None if foreign is None else len(foreign) == 0, notes


def _lost_exactness(scenarios: Scenarios, moments: Mismatch, order: int) -> list[str]:
    if moments.exact or not scenarios.exact or order > (scenarios.order or 1):
        return []
    return [_LOST_EXACTNESS]
