"""Every choice about typical periods that is a matter of degree, and why.

`workflows/periods_benchmark.py` measures what a change does.
"""

# What is compared

TAIL_SIZES = (0.9, 0.7, 0.5, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001)
"""The share of the steps, or of the periods, beyond each hinge: a whole duration curve."""
RARITY, RARITY_UNGUIDED = 0.1, 0.35
"""A hinge counts by this power of 1 / its tail size, as capacity is built for the rare hours.
Without a stress no peak is kept, so the hinges alone must bring in the hard periods."""
PERIOD_MEANS = 5.0
"""The hinges of periods' means count this many times those of steps, which a store evens out."""
N_DIRECTIONS, FEWEST_DIRECTIONS = 64, 16
"""Around the stresses, or else into the corners; and for each one that shares them with others."""
STRESS_SPREAD, CORNER_SPREAD = 1.0, 0.7
"""Of the logarithm of a direction's entries. A model may build far more of a plant than the stress
supposes, or none, so only the signs are trusted."""
NEAR_ZERO = 0.15
"""Without a stress, a series that comes this near to zero, as a share of its mean, is guessed to be
a supply such as wind. The *shortage*, with those low and the others high, then stands in for the
stress, as a few periods cannot reach every corner. In case it is wrong, the corners count more."""
SHARES = {"stress": 0.5, "corners": 1.0, "series": 0.05}
SHARES_WITH_STRESS = {"stress": 1.0, "corners": 0.01, "series": 0.003}
"""They share the cost. A series' own duration curve says little about a decision's cost."""
INEXACT_MEAN_PRICE = 30.0
"""The squared errors of means that cannot be exact cost so many times the hinges'."""

# The candidates

SAMPLE_PERIODS, SAMPLE_VALUES = 2048, 2**24
"""The random candidates, which also place the hinges: 5.6 years of days, in at most 128 MiB."""
HARD_SHARE = 0.25
"""So many more are drawn from a longer panel in proportion to their squared hinges."""

RESTARTS, FEW_PERIODS = 3, 16
"""Among so few periods, single swaps soon get stuck, so the best of several searches is taken."""

# Weights of at least one period each

ADDED_RIDGES = (0.0, 0.3, 10.0, 300.0, 300.0, 300.0, 300.0, 300.0)
"""These prices of Σw² are tried in turn until the set has exact means with such weights. Where
the count is hardly above the number of series, that takes luck, so the highest is tried again."""

# Segments

SAMPLE_STEPS = 2**14
"""So many random steps place the hinges by which a whole series is cut."""
SEGMENT_RARITY = 0.5
"""A hinge counts by this power of 1 / its tail size."""
SHORT_SEGMENTS = 192
"""Steps are merged greedily down to so many segments, among which the best cuts are then found."""
PRICE_SHARE = 4.0
"""Averaging over unlike marginal prices counts so many times what it takes from the hinges."""

# A map for a seasonal store

BALANCE_TAILS, N_BALANCES = (0.9, 0.5, 0.2), 8
"""A store feels the bulk of the steps, so only these hinges count, in so many principal mixes."""
SWAP_SWEEPS, SWAP_REACH = 4, 400
"""So many times, each period may swap with one of so many after it."""
SWAP_LIKENESS = 10.0
"""A period's squared distance from its typical one counts as much as that error in the running
sums does over so many periods."""

# When the summary gets a note

FAR_SWING, SLIGHT_SWING = 0.25, 0.05
"""A stress's *swing* is the range of its running sum: the size of a store that would even it out.
It is far off beyond the first share. A swing counts as at least the second, in standard deviations
times the panel's steps."""
LOPSIDED = 0.15
"""A stress is nearly one series alone if the others together vary less than this share of it."""

# The map

ROUNDED_MEAN_PRICE, MOST_MOVES = 3.0, 64
"""Where weights are rounded to whole periods, the means' squared errors cost so many times the
hinges', and at most so many periods move."""
MEAN_LIKENESS, STRESS_LIKENESS = 2.0, 2.0
"""Beside the steps' squared distance, that of the periods' means, which is what a seasonal store
feels; and beside that of all series together, the stresses'."""
