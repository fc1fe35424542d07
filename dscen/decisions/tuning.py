"""Every choice in `refine` that is a matter of degree, and why.

`workflows/refine_benchmark.py` measures what a change does.
"""

TAIL_FACTORS = (0.7, 1.0, 1.4)
"""Hinges stand at these multiples of the level's tail, which keeps the quantile in place too."""
TAIL_ROWS, RESAMPLE_RANGE = 300, (4096, 65_536)
"""Thresholds come from a resample with about this many rows in the tail."""
FEWEST_TAIL_ROWS = 100
"""Where it has fewer, they come from the weighted sample, and from the tails fetched so far."""
DEPTHS = (0.02, 0.05, 0.15)
"""A hinge at a loss's greatest value would be 0 on every row. It moves down by these shares of the
way to the mean."""
MOMENT_DISCOUNT, MEAN_DISCOUNT = 1e-6, 1e-4
"""These multiply the prices in `extract`. The probes' errors are far smaller than the moments', and
any more would spend scenarios on those. But an objective may well use the mean."""
DISCOUNT_BESIDE_FUNCTION = 1e-5
"""Beside a loss function, tails and moments settle what its few probes leave undecided. The
differences between probes are small, and at 1e-3 they were swamped, which doubled the regret."""
UNEVENNESS_DISCOUNT = 0.01
"""This multiplies the price in `extract`: a few heavy scenarios can stand for harmless rows."""
SEARCH_ROUNDS = 5
"""The search goes on from the last scenarios. After so many of its rounds, the probes' risks are
far closer than those of the decisions between them, and more rounds gain nothing there."""
CANDIDATE_TAIL, TAIL_PREFERENCE, REFILL_ROWS = 2.5, 30.0, 4096
"""Rows within this multiple of the decision's tail are so much likelier to be candidates. On a long
panel, each round fetches so many more of them."""
FEWEST_CANDIDATES, TAIL_ODDS = 64, 3.0
"""However thin the tail, so many rows count as in it, and they have at least these odds."""

# Holdings

N_NEIGHBOURS = 400
FIRST_RADIUS, RADIUS = 0.6, 0.2
"""Of the neighbourhood, relative to the standard deviation of the centre's loss."""
LINE_STEPS = (0.25, 0.5, 0.75, 1.0)
LINE_SHARE = 0.15
"""Points on the lines to earlier decisions close the holes that the optimiser has found."""
TRUST = 0.02
"""The centre moves towards a decision while the scenarios' risk is this close to the panel's."""
CRUMB = 1e-7
"""Beside cash, a holding of at most this share is taken for the solver's imprecision."""
RECENT = 3
"""The decisions of so many rounds tell which holdings are free, and which rest on a bound."""

# Loss functions

N_COPIES, JITTER = 10, 0.08
"""Copies of a decision, with each entry moved by about this share, cover its neighbourhood."""
TRIED_ROWS = 8
"""A decision is first tried on so many rows, to see whether the loss takes it."""
IDLE, MOST_RAISED = 1e-3, 20
"""An entry below this share of the largest is idle. So many probes share the idle entries."""
RAISES = tuple(10 ** (half / 2) for half in range(-8, 13))
CLEAR_CHANGE = 0.3
"""An idle entry rises by these multiples of the largest, until the change in the loss has this
share of the loss's own spread."""
UNUSUAL_SHARE = 0.25
"""So much of the chances goes to rows that matter to some probe, as where a rare sale pays."""
FADING, MEMORY = 0.6, 6
"""Each round, an earlier decision keeps this share of its weight, for so many rounds."""
MEAN_SHARE = 1.0
"""What errors in the probes' means count, beside those in their CVaRs."""

# Gradients and budgets; `workflows/recourse_benchmark.py` measures these

GRADIENT_SHARE = 3.0
"""What a decision's gradient counts, beside its risk."""
PATIENCE, PATIENCE_IN_BUDGET = 3, 5
"""Without probes, one small gap is often luck, so it takes so many in a row to end early. What a
budget has left is already paid for, and later rounds still gain."""
VALUED_SEARCH_ROUNDS = 12
"""This search calls no `loss`, and takes little time beside a dear one."""
KEPT_ROUNDS = 10
"""Valuations that are kept cost nothing more, so they are fitted for longer than `MEMORY`."""
LEAST_COMPONENTS = 32
"""A gradient is kept as one principal component for each scenario, or so many if that is more."""
MOST_LISTED_ROWS = 50_000_000
"""A pass that values each row once lists their losses, which must fit in memory."""
TYPICAL_ENTRIES = 64
"""A pass cuts its blocks so that gradients of this length take little memory."""
FEWEST_PER_SCENARIO, FEWEST_VALUED = 4, 50
"""A round values at least so many rows, of which the next scenarios are a choice."""
ENOUGH_PER_SCENARIO = 25
"""Once a round has so many, more of the budget goes to more rounds."""
BUDGET_PROBES = 3
"""Without gradients, a round is planned with so many probes."""
MOST_VALUED = 65_536
FRESH_SHARE, FEWEST_FRESH = 1 / 16, 50
"""So much of the budget is kept for the estimate of the chosen decision's risk."""
PROXY_COMPONENTS = 32
"""That estimate's proxy sees very wide rows as so many principal components."""

# Periods

ORDINARY_PERIODS = 0.03
"""The hinges of `typical_periods` count this much beside the losses. It matters little."""
REFILL_PERIODS = 64
"""So many of a decision's worst periods become candidates, where the panel is too long for all."""

# Models that run in order; `workflows/network_benchmark.py` measures these

IDLE_ROUNDS = 3
"""Rounds do not improve steadily, so it takes so many without a gain to stop."""
COST_LEVELS = (0.7, 0.9, 0.97)
"""The periods' costs get hinges at these quantiles."""
RUN_SHARE, SLOPE_SHARE = 3.0, 2 / 3
"""What the runs have shown counts so many times the hinges of `typical_periods`. This share of it
goes to the marginal prices, which tell how the cost would change with the decision."""
PRICE_COLUMNS = 32
"""The marginal prices of all rounds are kept as so many principal components."""
SLOPE_WEIGHTS = {"price": 1.0, "stores": 1.0, "lines": 0.25, "plants": 2.25}
"""How the marginal prices' share is divided. Plants are most of what a model builds."""
