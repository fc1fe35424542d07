"""Ways to spare a test the work that it does not judge. Each takes a `pytest.MonkeyPatch`."""

from dscen.decisions import tuning as refine_tuning
from dscen.numerics.tails import search, tuning
from dscen.periods import tuning as periods_tuning


def shorten_search(patch):
    """Cut the search for tails to two rounds, which run all of its code."""
    usual = search.n_rounds
    patch.setattr(search, "n_rounds", lambda n_weighed: min(usual(n_weighed), 2))


def narrow_search(patch):
    """Give the search for tails few portfolios, probes and candidates."""
    patch.setattr(tuning, "N_MIXES", 8)
    patch.setattr(tuning, "N_GAINS", 2)
    patch.setattr(tuning, "MOST_LONG_SHORT", 16)
    patch.setattr(tuning, "CANDIDATE_RANGE", (150, tuning.CANDIDATE_RANGE[1]))
    patch.setattr(refine_tuning, "N_NEIGHBOURS", 40)


def call_counts_large(patch, least, atoms_per_mean):
    """Treat counts above `least` as large: drawn if they have so many atoms for each held mean."""
    patch.setattr(tuning, "LARGEST_PART", least)
    patch.setattr(tuning, "ATOMS_PER_MEAN", atoms_per_mean)


def sample_few_periods(patch, count):
    """Make a short series too long for all its periods to be candidates."""
    patch.setattr(periods_tuning, "SAMPLE_PERIODS", count)


def blank_figures(patch):
    """Let figures be built, but not rendered."""
    patch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
