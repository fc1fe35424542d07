"""The report of a check."""

from html import escape

from dscen import __version__
from dscen.checking import wording
from dscen.checking.findings import Check
from dscen.checking.report import charts, figures, layout
from dscen.checking.report.layout import picture
from dscen.checking.report.views import Scene

_CLOSE_TAILS = 0.05
_MOST_CURVES = 12
_MOST_BARS = 50


def render(check: Check, scene: Scene, source: str) -> str:
    headline, detail = wording.verdict(check)
    close = check.exact and wording.tail_error(check) <= _CLOSE_TAILS
    tone = "foreign" if check.from_panel is False else "close" if close else "apart"
    extent = f"{wording.extent(check)}, from {source}."
    return layout.document(
        f"Scenario check: {headline}",
        layout.header(tone, headline, detail, extent, check.notes),
        _cards(check),
        _planes(scene),
        _distributions(check, scene),
        _tails(check),
        _own_losses(check),
        _weights(check, scene),
        _measures(check),
    )


def _cards(check: Check) -> str:
    cards = [
        ("Moment error", f"{check.moment_error:.2g}", f"up to degree {2 * check.order}"),
        *(
            (name, wording.percent(tail.median), f"median; worst {wording.percent(tail.worst)}")
            for name, tail in wording.tails(check).items()
        ),
        ("Effective size", f"{check.effective_size:,.1f}", f"of {check.n_scenarios:,}"),
    ]
    return layout.cards(cards)


def _planes(scene: Scene) -> str:
    caption = (
        "Each dot is a scenario, and its area grows with its probability. The shading is the "
        "density of all the panel's rows, on a logarithmic scale."
        if len(scene.views.planes)
        else "Each stem is a scenario, as high as its probability, over the panel's histogram."
    )
    caption += " A cross on the edge is a scenario beyond it."
    if len(scene.views.components):
        caption += " Principal components are those of a sample of the standardised rows."
    return "<h2>Scenarios over the panel</h2>" + picture(caption, figures.draw_planes, scene)


def _distributions(check: Check, scene: Scene) -> str:
    def which(limit: int) -> str:
        count = len(check.variables)
        furthest = (
            f" Shown are the {limit} of {count:,} variables whose quantiles are furthest off."
        )
        return furthest if count > limit else ""

    curves = picture(
        "The probability of a value or less. The scale opens up the tails, so that a normal "
        f"distribution is a straight line.{which(_MOST_CURVES)}",
        figures.draw_distributions,
        scene,
        wording.furthest(check, _MOST_CURVES),
    )
    bars = picture(
        "From thin to thick, the bars span the quantiles 1–99 %, 5–95 % and 25–75 %; the tick "
        f"is the median.{which(_MOST_BARS)}",
        charts.draw_quantiles,
        check,
        wording.furthest(check, _MOST_BARS),
    )
    return f"<h2>Distributions side by side</h2>{curves}{bars}{_variable_table(check)}"


def _variable_table(check: Check) -> str:
    panel, scenarios = check.panel.to_pandas(), check.scenarios.to_pandas()
    bodies = []
    for name, spread, *sides in zip(
        check.variables, check.panel.std, panel.to_numpy(), scenarios.to_numpy(), strict=True
    ):
        above, below = ("</td><td>".join(wording.numbers(side, spread)) for side in sides)
        bodies.append(
            f'<tbody><tr><th rowspan="2">{escape(wording.shown(name, 200))}</th>'
            f"<td>panel</td><td>{above}</td></tr><tr><td>scenarios</td><td>{below}</td></tr></tbody>"
        )
    head = "".join(f"<th>{column}</th>" for column in ["", "", *panel.columns])
    return (
        f"<details{' open' if len(bodies) <= 4 else ''}>"
        "<summary>Every variable's range and quantiles</summary>"
        f'<div class="wide"><table class="numbers"><thead><tr>{head}</tr></thead>'
        f"{''.join(bodies)}</table></div></details>"
    )


def _tails(check: Check) -> str:
    caption = (
        "How far the scenarios' CVaR is from the panel's, for the losses of "
        f"{len(check.long_only.directions)} random portfolios of each kind, in the standardised "
        "variables. They are drawn apart from any that the extraction used. These are not the "
        "errors at an optimiser's choice, as it seeks out where the scenarios are too kind: on 64 "
        "stocks, 150 scenarios understated the risk of the best long-only portfolio by 20 %, and "
        "400 that with short positions by 32 %. Measure a decision with dscen.evaluate, or "
        "fit the scenarios to your optimiser with dscen.refine."
    )
    return "<h2>Tail errors</h2>" + picture(caption, charts.draw_tails, check)


def _own_losses(check: Check) -> str:
    if check.loss is None:
        return ""
    head, *rows = wording.loss_rows(check.loss, _MOST_BARS, 200)
    cells = ["".join(f"<td>{escape(cell)}</td>" for cell in row[1:]) for row in rows]
    bodies = "".join(
        f'<tbody><tr><th rowspan="2">{escape(row[0])}</th>{above}</tr><tr>{below}</tr></tbody>'
        for row, above, below in zip(rows[::2], cells[::2], cells[1::2], strict=True)
    )
    return (
        f"<h2>Your own losses{wording.some_losses(check.loss, _MOST_BARS)}</h2>"
        '<p class="aside">In the panel\'s units. Below zero, the risk is understated.</p>'
        f'<div class="wide"><table class="numbers"><thead><tr>'
        f"{''.join(f'<th>{escape(name)}</th>' for name in head)}</tr></thead>{bodies}</table></div>"
    )


def _weights(check: Check, scene: Scene) -> str:
    caption = (
        f"Probabilities run from {scene.weights.min():.2g} to {scene.weights.max():.2g}. The "
        f"effective size, 1 / Σw², is {check.effective_size:,.1f}; equal weights would give "
        f"{check.n_scenarios:,}."
    )
    return "<h2>Weights</h2>" + picture(caption, charts.draw_weights, scene.weights)


def _measures(check: Check) -> str:
    rows = "".join(
        f"<tr><th>{escape(name)}</th><td>{escape(value)}</td></tr>"
        for name, value in wording.measures(check)
    )
    return (
        f'<h2>All measures</h2><table class="measures">{rows}</table>'
        f'<p class="aside">Measured by dscen {__version__} in {check.passes} reads of the panel, '
        f"with seed {check.seed}. Exact means that each standardised moment is right to 1e-10; it "
        "promises nothing about tails.</p>"
    )
