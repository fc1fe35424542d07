"""The figure of what a store feels: the stresses summed over time, and the lulls of the supply."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dscen.measures.reports import layout
from dscen.measures.reports.contents import Course
from dscen.measures.reports.layout import LITERAL, PANEL, SCENARIOS, WIDTH
from dscen.numerics.arrays import Floats
from dscen.phrases import listing, shown

_MOST_STRESSES = 4


def course_section(course: Course) -> str:
    """Return a heading and the figure as HTML, or nothing if there is no stress and no supply."""
    sentences = []
    if course.stresses:
        sentences.append(
            "A seasonal store follows the running sum of a stress less its mean, and must be as "
            "large as that sum's range."
        )
    if len(course.stresses) > _MOST_STRESSES:
        sentences.append(f"Shown are the first {_MOST_STRESSES} stresses.")
    if course.supplies:
        supplies = listing((shown(name, 40) for name in course.supplies), 6)
        sentences.append(f"A lull is the least mean supply over a length of time, from {supplies}.")
    if not sentences:
        return ""
    return f"<h2>In the order of time</h2>{layout.picture(' '.join(sentences), _draw, course)}"


def _draw(figure: Figure, course: Course) -> None:
    names = course.stresses[:_MOST_STRESSES]
    count = len(names) + 1 if course.supplies else len(names)
    figure.set_size_inches(WIDTH, 0.4 + 2.3 * count)
    grid = figure.subplots(count, squeeze=False)[:, 0]
    for j, name in enumerate(names):
        _pair(grid[j], course.times, course.panel_sums[:, j], course.mapped_sums[:, j])
        grid[j].set_title(f"Running sum of {shown(name, 80)}", loc="left", **LITERAL)
        grid[j].set(xlabel=course.time_unit, ylabel=f"stress × {course.time_unit}")
    if course.supplies:
        _pair(grid[-1], course.lull_lengths, course.panel_lulls, course.mapped_lulls)
        grid[-1].set_title("The deepest lull of each length", loc="left")
        grid[-1].set(xlabel=course.time_unit, ylabel="of the mean supply", ylim=(0, None))
        grid[-1].yaxis.set_major_formatter(lambda share, _: f"{100 * share:.0f} %")
    figure.legend(
        grid[0].lines, ["panel", "reduced"], loc="outside upper right", ncols=2, frameon=False
    )


def _pair(axes: Axes, times: Floats, own: Floats, mapped: Floats) -> None:
    marker = "o" if len(times) == 1 else ""
    axes.plot(times, own, color=PANEL, linewidth=3.5, marker=marker)
    axes.plot(times, mapped, color=SCENARIOS, linewidth=1.2, marker=marker)
    axes.margins(x=0.01)
    axes.spines[["top", "right"]].set_visible(False)
