"""Every choice in the tail search that is a matter of degree, and why.

`workflows/tail_benchmark.py` measures what a change does.
"""

from math import inf

# How many scenarios there are, if the user gives no count

LEAST_COUNT = 100
"""The rank of a few variables is far too small a count for their tails."""
LEAST_IN_ALL_GROUPS = 2000
"""Groups that are too many for each to have that count share this one equally."""

# What is compared

SAMPLE_ROWS = 65_536
"""The hinges' targets come from this many rows, which leaves CVaR a sampling error under 1 %."""
SAMPLE_VALUES = 2**24
"""On a wide panel, the sample has at most this many values: 128 MiB."""
LEVELS = (0.95, 0.99)
"""The default levels, whose hinges follow."""
TAIL_SIZES = (0.004, 0.01, 0.025, 0.05, 0.15)
EMPHASIS = (0.3, 1.0, 0.6, 1.0, 0.3)
"""The levels 99 % and 95 % count most; their neighbours keep the quantile in place."""
QUANTILE_ROWS = 6144
"""Enough for the thresholds, on which CVaR depends only to second order."""
LEAST_CVAR = 0.1
"""In standard deviations: errors are relative to the CVaR, but never to less than this."""
N_MIXES, N_GAINS, HOLDINGS = 48, 12, 3
"""Long-only directions of each kind; those whose gains count too; a sparse one's variables."""
LONG_SHORT_PER_VARIABLE, MOST_LONG_SHORT = 32, 416
"""Long-short directions differ most from each other, so they need to be many."""
SHARES = {"even": 0.7, "sparse": 0.4, "gains": 0.3, "long-short": 1.0, "axes": 0.15, "own": 8.0}
"""Of the cost. Each side of the user's own directions outweighs all the random ones."""
EVEN_WIDTHS = (25, 75)
"""Between these widths the even mixes' share grows in proportion: they grow alike, and so cheap."""
MOST_AXES = 128
"""On a wider panel, random variables stand for the others: each has too little share to matter."""
MOMENT_PRICE, MEAN_PRICE = 1.0, 1.0
"""Of the squared moment error, and of the mean squared error of the standardised means, beside
the squared tail error. Both hold far below the count that makes them exact."""
WIDE_MOMENT_PRICE = 2.0
"""Where no count makes them exact, their price hardly rises, so it starts higher."""

# What is preferred among equally accurate sets

UNEVENNESS_PRICE = 0.3
"""A tenth less of Σw² is worth this many tenths more of the squared error."""
RIDGE_RANGE = (1e-9, 0.03)
"""The price of Σw² keeps the problem convex, but must not be all that counts for a poor set."""

# How long the search goes on

CANDIDATES_PER_ATOM, CANDIDATE_RANGE = 1.5, (500, 3000)
"""Too few in a round cannot surround the atoms, and then none helps; its work is their cube."""
MOST_MEAN_IMPORTANCE = 4.0
"""An ordinary row has the importance 1, so about one candidate in four is drawn like those."""
LARGEST_PART = 1000
"""Atoms that are chosen at once, unless the held means need more."""
WORK, MOST_ROUNDS = 6e9, 12
"""Rounds go on until the cubes of their candidate counts add up to this: a few seconds."""
LEAST_GAIN, FEWEST_ROUNDS = 0.02, 7
"""After so many rounds, the search ends once two of them lower the cost by less than this share.
Such gains are mostly fitted to the search's own hinges, and hardly show in other portfolios."""
FULL_SHARE = 0.98
"""A set with less than this share of its count gets more rounds, as long as they make it grow."""
LAST_CORRECTIONS = (2, 4)
"""The aims are raised twice by what the set falls short: by these rounds, if it may end early."""
EARLY_GROWTH, GROWTH = 2.0, 1.3
"""How far a round overshoots the count. The first two must get away from the poor start."""
SWAP_ROUNDS, LEAST_ADDITION, LEAST_SWAP = 20, 1e-6, 1e-5
"""A step must gain these shares of the cost, or it chases rounding."""
REUSE = 1e-6
"""A row of an earlier part is this much less likely to be drawn: it would waste a place."""
SURE_DRAW = 0.5
"""That does not hold for a row which a round would draw with at least this chance."""

# Large counts

ATOMS_PER_MEAN = 2
"""Beyond one part, and so many atoms for each held mean, a sample does as well as a search."""
ATOMS_PER_TERM = 40
"""Where moments are priced, it also needs so many for each monomial up to half their degree."""
STEEPNESS, STEEP_COUNTS = (1.25, 1.0), (2000, 8000)
"""A sample is drawn by a power of the importance, which falls between these counts. A small one
needs its rows in the tails. A large one has enough there."""
FAR_STEEPNESS = 1.4
"""For far levels, no count has enough."""
LEVERAGE_SHARE = 0.3
"""A row has at least this share of the chance that its leverage on the held means would give."""
SPARE_ROWS = 2000
"""A sample starts with so many rows more than its count."""
POLISHED_ROWS, POLISH_RANGE = 16_000, (3, 14)
"""It is polished until the counts add up to this, but within this range. The smaller the count,
the more it matters which rows stay."""
CHANGE_PRICE = 0.3
"""A polish pays this share of what a random change of the same size would add to the cost."""
MOST_STRAY_MASS = 0.1
"""Polishes that miss the atoms' probability by more than this share have run wild."""
EXACT_SET_SHARE = 0.1
"""An exact set that joins a sample starts with this part of the weight of as many drawn rows."""

# Levels other than the default ones

NEIGHBOUR = (2.5, 0.3)
"""Beside each level, a hinge at this multiple of its tail, with this emphasis."""
MORE_LONG_SHORT, LONG_SHORT_BOOST = 2, 1.5
"""Few rows lie in a far tail, and they would fit the usual number of long-short directions by
chance. So there are this many times more of those, with this many times their share."""
FAR_EVENNESS = 0.2
"""Scales the price of uneven weights, which would keep atoms in the middle of the distribution."""
STRIKES = ((-1.0, inf), (-2.5, inf), (-inf, 1.0), (-inf, 2.5), (0.0, 0.0))
"""The random books' options pay a standardised variable's distance from these ranges."""
BOOKS_PER_PAYOFF, BOOK_HOLDINGS, BOOK_PRICE = 24, 6, 1.0
"""The books of each kind; a sparse one's variables; their price beside the random portfolios."""
LEAST_BOOK_RISK = 0.25
"""In standard deviations: a book that hardly ever pays must not have a huge relative error."""
BODY = (0.1, 0.2)
"""The tail and emphasis of one more hinge, so that far levels do not leave the rest to chance."""
WIDEST_TAIL, LEAST_SPACING = 0.75, 1.3
"""Tails that differ by a smaller factor than the spacing share one hinge."""
LEAST_ROUGH_TAIL = 0.004
"""The resample has too few rows in a thinner tail, whose threshold then comes from all rows."""
NOTED_ERROR = 0.05
"""A level whose typical CVaR error is larger gets a note, as does a loss whose worst one is."""

# The user's own losses

LOSS_ROWS, LOSS_EXTREMES = 131_072, 4096
"""The most random and far rows that the function sees. The pursuit's atoms may add 12,000."""
LOSS_PRICE = 16.0
"""Of the losses' mean squared error, beside that of the random portfolios."""
ALLOCATION_PRICE = 1000.0
"""Of the squared allocation error, with `allocate`."""
TAIL_MASS_SCALE = 0.3
"""What a relative error in the probability of the total's tail counts beside that."""
LOSS_FACTORS = (0.7, 0.9, 1.0, 1.1, 1.4)
BAND_PRICE = 0.2
"""Hinges lie at these multiples of each tail. The quantiles between each two have this price,
beside the CVaR's of 1."""
BELOW_CAP = 0.02
"""No hinge is nearer to a loss's greatest value than this share of its CVaR less its mean."""
LOSS_CANDIDATES = 0.5
"""This share of the candidates is drawn from the losses' tails."""

# Going on from earlier scenarios

STIFFNESS = 1.5
"""Changing every earlier weight by its own size costs this many times the error so far."""
NEIGHBOURHOOD = 1.0
"""In standard deviations: a row this far from the one that it replaces has 1/e of that price."""
LEAST_ERROR = 1e-8
"""Without this floor, weights would be free to move once the error is 0."""
ANCHOR_STIFFNESS = 10.0
"""In a polish, an earlier row's weight is this many times as dear to change as a new one's."""
RENEWED_SHARE = 0.01
"""At least this share of a large set is drawn anew, in place of the rows that count least."""
LEAST_TILT = 0.01
"""A tilt that leaves a row less than this share of its weight has in effect dropped it."""
