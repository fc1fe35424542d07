"""The memory and time of an extraction, as pure functions of its sizes.

The multiples count the copies that the code makes; `workflows/memory_benchmark.py` checks them
against measured peaks.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from dask.system import CPU_COUNT

from dscen.numerics.tails.search import n_rounds
from dscen.numerics.tails.tuning import FEWEST_ROUNDS, MOST_ROUNDS

MIB = 2**20
LIBRARIES = 400 * MIB
"""A process with NumPy, pandas, Dask, Zarr and Numba, while Numba compiles."""
BARE_PROCESS = 100 * MIB

_FLOPS = 3e10
_READ_SECONDS = 4e-9
"""For each value: decoding a compressed chunk from a local disk, and checking it."""
_ROW_SECONDS = 2.5e-8
_CHUNK_SECONDS = 3e-4
_POOL_SECONDS = 1e-8
"""For each byte of the pool: merging the tasks' parts of it, and finding its repeated rows."""
_NONZERO_SHARE = 0.1
"""Of the hinges, on a typical candidate."""
_POLISH_FLOPS = 100
"""For each row and hinge, a polish takes as long as so many operations in a matrix product."""


@dataclass(frozen=True)
class Job:
    """The sizes that decide what an extraction costs."""

    n_rows: int
    n_variables: int
    n_chunks: int
    n_tasks: int
    tasks_per_tree: int
    slice_rows: int
    """The most rows that a task works on at once."""
    read_bytes: int
    """The most that reading one block takes."""
    held_bytes: int
    """What Dask computes for a task beforehand, if the panel is a Dask collection."""
    n_moments: int
    """The side of the moment matrix that the client factors."""
    n_sums: int
    """The distinct moments that the pass sums."""
    n_factors: int
    """The monomials whose products those are."""
    pool_rows: int
    n_sweeps: int = 0
    n_reads: int = 2
    """Beside the sweeps. The first rows count as one."""
    dense_rows: int = 0
    """The rows whose monomials the client holds all at once."""
    n_weighed: int = 0
    """The atoms and candidates in one round of shaping the tails."""
    n_costs: int = 0
    """The hinges and moments that such a round compares them by."""
    n_losses: int = 0
    """The losses that the client knows for each row of the pool."""
    n_parts: int = 1
    sample_sizes: Sequence[int] = ()
    """The rows at each polish of a sample, if that is likely to spare the search."""
    most_rounds: int = MOST_ROUNDS
    n_groups: int = 1
    """Each has these sums, this pool and this work on the client."""

    @property
    def pool_bytes(self) -> int:
        return 8 * (self.n_variables + 3) * min(self.pool_rows, self.n_rows)

    @property
    def search_bytes(self) -> int:
        """The pool's copies, hashes and orderings while the client merges and ranks it."""
        return 8 * (4 * self.n_variables + 48) * min(self.pool_rows, self.n_rows)

    @property
    def partial_bytes(self) -> int:
        """One task's result, which is also the size of a checkpoint."""
        return self.n_groups * (8 * self.n_sums + self.pool_bytes)


def thread_memory(job: Job) -> int:
    """One running task, and the finished results that wait for their neighbours."""
    rows = 8 * job.slice_rows * (4 * job.n_variables + 12)
    tiles = 3136 * job.n_factors + 24 * MIB
    results = (9 + math.ceil(math.log2(job.tasks_per_tree))) * job.partial_bytes
    return job.read_bytes + 3 * job.held_bytes + rows + tiles + results


def worker_memory(job: Job, threads: int) -> int:
    return LIBRARIES + min(threads, job.n_tasks) * thread_memory(job)


def safe_limit(peak: int) -> int:
    """By default a Dask worker stops working at four fifths of its memory limit."""
    return peak * 5 // 4


def client_memory(job: Job) -> int:
    """Without the tasks, which share its process unless there is a cluster."""
    matrices = 8 * job.n_moments * (6 * job.n_moments + job.dense_rows)
    if job.n_factors != job.n_moments:
        matrices += 48 * job.n_factors**2
    costs = 2 * (job.n_costs + job.n_moments + job.n_factors)
    matrices += 8 * job.n_weighed * (7 * job.n_weighed + costs)
    # A sample holds only the portfolios' hinges that are not 0, but all those of losses.
    of_row = (6 if job.n_losses else 2) * job.n_costs + 8 * job.n_factors
    matrices += max(job.sample_sizes, default=0) * of_row
    matrices += 24 * job.n_losses * min(job.pool_rows, job.n_rows)
    matrices *= min(job.n_groups, CPU_COUNT)
    gathered = 4 * job.partial_bytes + 16 * job.n_sums + job.search_bytes
    return LIBRARIES + matrices + gathered + 256 * job.n_chunks + 4096 * job.n_tasks


def least_worker_memory(job: Job, threads: int) -> int:
    """A bound from below, for refusing a job: one decoded chunk, and one set of sums, a thread."""
    return BARE_PROCESS + min(threads, job.n_tasks) * (job.read_bytes // 4 + 8 * job.n_sums)


def least_client_memory(job: Job) -> int:
    """The moment matrix and its factor, the pool, or the sums as they are merged."""
    return BARE_PROCESS + max(
        16 * job.n_moments**2, job.search_bytes, 24 * job.n_sums * job.n_groups
    )


def pass_seconds(job: Job) -> float:
    """Processor time for all reads of the panel."""
    reading = (
        _ROW_SECONDS + _READ_SECONDS * job.n_variables + _CHUNK_SECONDS * job.n_chunks / job.n_rows
    )
    # A covariance is summed by its upper half, and without whitening.
    is_plain = job.n_sums == job.n_variables**2
    summing = (job.n_sums if is_plain else 2 * job.n_sums + 2 * job.n_variables**2) / _FLOPS
    steps = min(job.n_moments, 256)
    sweeping = 2 * job.n_moments * steps / _FLOPS + 4e-9 * (steps + job.n_moments)
    return job.n_rows * (reading + summing + job.n_sweeps * (reading + sweeping))


def client_seconds(job: Job) -> float:
    """Factoring, pursuit and weights, none of which more workers speed up."""
    pursuit = 2 * job.n_moments**2 * (20 * job.n_moments + job.dense_rows)
    rounds = min(n_rounds(job.n_weighed), job.most_rounds, FEWEST_ROUNDS) * job.n_parts
    size = job.n_weighed
    shaping = rounds * size**2 * (_NONZERO_SHARE * job.n_costs + 6 * size)
    if job.n_factors != job.n_moments:
        shaping += 2 * rounds * size * job.n_factors**2
    if job.sample_sizes:
        of_row = _POLISH_FLOPS * (job.n_costs + job.n_factors**2 / 10) + job.n_moments**2 / 3
        shaping = len(job.sample_sizes) * job.sample_sizes[0] * of_row
    shaping += job.pool_bytes // 20 * job.n_costs
    return 0.2 + _POOL_SECONDS * job.pool_bytes + (pursuit + shaping) / _FLOPS


def wall_seconds(job: Job, threads: int) -> float:
    turns = math.ceil(job.n_groups / min(threads, CPU_COUNT))
    return pass_seconds(job) / min(threads, job.n_tasks) + turns * client_seconds(job)
