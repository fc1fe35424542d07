"""`plan`: what an extraction will cost, from metadata alone."""

import textwrap
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from dask.delayed import Delayed
from dask.utils import format_bytes

from dscen.arguments import whole_number
from dscen.engine.blocks import slice_rows
from dscen.engine.panel import Panel
from dscen.engine.schedulers import Capacity, Worker, current_capacity, memory_here, worker_bytes
from dscen.engine.tasks import cut_tasks, tasks_per_tree
from dscen.errors import DscenError, warn
from dscen.extraction import resources
from dscen.extraction.arguments import read_options
from dscen.extraction.by_groups import groups_job
from dscen.extraction.options import Options, find_method
from dscen.extraction.resources import Job
from dscen.numerics.moments import n_monomials
from dscen.results.opening import as_panel
from dscen.sources.grouping import count_some_groups, with_groups

_WORTH_ADVICE = 20.0
"""Seconds. A shorter job is not worth tuning."""
_FITS_ANYWHERE = 2**30
_RECHUNK = "Copy the panel into chunks of a few MiB with `dscen convert`"


@dataclass(frozen=True)
class Plan:
    """The projected cost of one extraction.

    Attributes:
        method, order, n_rows, n_variables, n_moments, n_chunks: The job and its sizes.
        n_tasks: The tasks in each pass, and so the most threads that can be busy.
        passes, threads, seconds: The usual reads, and a rough time on so many threads, for a local
            disk and compiled code.
        worker_memory, client_memory: Upper bounds in bytes, for a worker and for your process,
            which without a cluster runs the tasks too. They leave out a panel that is already in
            memory, your own Dask graph, and what `features` allocates.
        fits, advice: Whether `extract` would start, and what would help.
    """

    method: str
    order: int
    n_rows: int
    n_variables: int
    n_moments: int
    n_chunks: int
    n_tasks: int
    passes: int
    threads: int
    worker_memory: int
    client_memory: int
    seconds: float
    fits: bool
    advice: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Return the members in the types of JSON."""
        return asdict(self) | {"advice": list(self.advice)}

    def __str__(self) -> str:
        limit = f"give each {_size(resources.safe_limit(self.worker_memory))}"
        lines = [
            ("Job", f'"{self.method}" at order {self.order}, with {self.n_moments:,} moments'),
            ("Panel", f"{self.n_rows:,} × {self.n_variables:,}; chunks: {self.n_chunks:,}"),
            ("Passes", f"about {self.passes}; tasks in each: {self.n_tasks:,}"),
            ("Memory", f"up to {_size(self.worker_memory)} per worker; {limit}"),
            ("", f"up to {_size(self.client_memory)} on the client"),
            ("Time", f"roughly {_duration(self.seconds)}; threads: {self.threads:,}"),
            ("Fits", "yes" if self.fits else "no"),
            *(("Advice", sentence) for sentence in self.advice),
        ]
        return "\n".join(
            textwrap.fill(text, 100, initial_indent=f"{head:<10}", subsequent_indent=" " * 10)
            for head, text in lines
        )


def plan(
    panel: Any,
    order: int = 1,
    *,
    workers: int | None = None,
    memory_limit: str | int | None = None,
    **options: Any,
) -> Plan:
    """Project the memory and time of an extraction from metadata, as a `Plan`.

    Args:
        panel, order, **options: As for `extract`. With `by`, the labels of a few thousand rows are
            read to count the groups.
        workers, memory_limit: Plan for so many single-threaded workers of this size, in bytes or as
            "2GiB", which need not exist, and not for the caller's scheduler.

    Examples:
        >>> import numpy as np
        >>> import dscen
        >>> plan = dscen.plan(np.zeros((10_000, 4)), order=2)
        >>> plan.n_moments, plan.fits
        (70, True)
    """
    panel = with_groups(as_panel(panel), options.pop("by", None))
    for name in ("checkpoint", "progress"):
        options.pop(name, None)  # So that a call of `extract` can be planned as it stands.
    if callable(options.get("loss")):
        options["loss"] = np.ones(panel.n_variables)  # Trying the function would read rows.
    chosen = read_options(panel, order, **options)
    if n_monomials(panel.n_variables, 2 * chosen.order) > 10**15:
        find_method(chosen.method).limits(panel, chosen)
    capacity = _capacity(workers, memory_limit)
    job = _job(panel, chosen)
    refusal = _beyond_limits(panel, chosen) or _shortage(job, capacity, certain=True)
    warning = _shortage(job, capacity, certain=False)
    advice = [warning, *_layout_advice(job, capacity), _cheaper_way(panel, chosen, capacity)]
    if panel.sketched:
        advice.append("The panel is a sketch, so the plan is for its own rows alone.")
    return Plan(
        method=chosen.method,
        order=chosen.order,
        n_rows=panel.n_rows,
        n_variables=panel.n_variables,
        n_moments=n_monomials(panel.n_variables, 2 * chosen.order),
        n_chunks=job.n_chunks,
        n_tasks=job.n_tasks,
        passes=job.n_reads + job.n_sweeps,
        threads=capacity.threads,
        worker_memory=resources.worker_memory(job, capacity.threads_per_worker),
        client_memory=_client_memory(job, capacity, certain=False),
        seconds=resources.wall_seconds(job, capacity.threads),
        fits=not refusal,
        advice=tuple(
            text.replace("\n", " ") for text in ([refusal] if refusal else advice) if text
        ),
    )


def require_fit(panel: Panel, options: Options) -> list[str]:
    """Refuse a job that cannot fit, warn of one that may not, and return notes for its summary."""
    find_method(options.method).limits(panel, options)
    job, capacity = _job(panel, options), current_capacity()
    if refusal := _shortage(job, capacity, certain=True):
        raise DscenError(refusal)
    if warning := _shortage(job, capacity, certain=False):
        warn(warning)
    is_choice = find_method(options.method).honours("basis")
    note = _cheaper_way(panel, options, capacity) if is_choice else ""
    return [note] if note else []


def _capacity(workers: int | None, memory_limit: str | int | None) -> Capacity:
    if workers is None and memory_limit is None:
        return current_capacity()
    count = 1 if workers is None else whole_number("workers", workers, 1)
    return Capacity(count, (Worker(1, 0 if memory_limit is None else worker_bytes(memory_limit)),))


def _job(panel: Panel, options: Options) -> Job:
    source, width = panel.source, panel.n_variables
    tasks = cut_tasks(source)
    task_rows = max(int(source.bounds[task.stop] - source.bounds[task.start]) for task in tasks)
    is_computed = isinstance(source.blocks(0, 1), Delayed)
    count, sums = n_monomials(width, 2 * options.order), n_monomials(width, 4 * options.order)
    job = Job(
        n_rows=panel.n_rows,
        n_variables=width,
        n_chunks=source.n_chunks,
        n_tasks=len(tasks),
        tasks_per_tree=tasks_per_tree(len(tasks)),
        slice_rows=min(int(np.diff(source.bounds).max()), slice_rows(width)),
        read_bytes=source.read_bytes(),
        held_bytes=8 * task_rows * (width + source.weighted) if is_computed else 0,
        n_moments=count,
        n_sums=sums,
        n_factors=count,
        pool_rows=panel.n_rows,
    )
    if options.by:
        return groups_job(job, options, count_some_groups(panel))
    return find_method(options.method).cost(job, options)


def _beyond_limits(panel: Panel, options: Options) -> str:
    """Why the method refuses a panel of this size on any machine, if it does."""
    try:
        find_method(options.method).limits(panel, options)
    except DscenError as error:
        return str(error)
    return ""


def _client_memory(job: Job, capacity: Capacity, *, certain: bool) -> int:
    own = resources.least_client_memory(job) if certain else resources.client_memory(job)
    if capacity.workers is not None:
        return own
    if certain:
        return max(own, resources.least_worker_memory(job, capacity.threads))
    return own + resources.worker_memory(job, capacity.threads) - resources.LIBRARIES


def _shortage(job: Job, capacity: Capacity, *, certain: bool) -> str:
    """Why the job cannot fit, or if not `certain` why it may not; empty if there is room."""
    need = resources.least_worker_memory if certain else resources.worker_memory
    verdict = "cannot fit: it needs at least" if certain else "may not fit: it needs up to"
    workers = capacity.workers or ()
    short = [worker for worker in workers if 0 < worker.memory < need(job, worker.threads)]
    if short and (len(short) == len(workers) or not certain):
        worker = short[0]
        wanted = _size(resources.safe_limit(resources.worker_memory(job, worker.threads)))
        return (
            f"The job {verdict} {_size(need(job, worker.threads))} of memory per worker, and a "
            f"worker has {_size(worker.memory)}.\n{_remedy(job)}, or give each worker {wanted}."
        )
    own = _client_memory(job, capacity, certain=certain)
    # Asking for the machine's limit loads `distributed`, which a small job should not wait for.
    if _client_memory(job, capacity, certain=False) > _FITS_ANYWHERE and own > memory_here():
        return (
            f"The job {verdict} {_size(own)} of memory, and this machine has "
            f"{_size(memory_here())} for it.\n"
            f"{_remedy(job)}, or use fewer threads or a larger machine."
        )
    return ""


def _remedy(job: Job) -> str:
    if job.n_parts > 1 and job.pool_bytes > 8 * job.n_sums:
        return "Ask for fewer scenarios with -n (n_scenarios=)"
    if _has_huge_chunks(job):
        return "The panel's chunks are too large to read. Write it again in chunks of a few MiB"
    return "Choose fewer variables or a lower order"


def _has_huge_chunks(job: Job) -> bool:
    return job.read_bytes > max(256 * resources.MIB, job.partial_bytes)


def _layout_advice(job: Job, capacity: Capacity) -> list[str]:
    advice = []
    chunk_bytes = 8 * job.n_variables * job.n_rows // job.n_chunks
    if _has_huge_chunks(job):
        advice.append(f"Reading one chunk takes up to {_size(job.read_bytes)}. {_RECHUNK}.")
    elif job.n_chunks > 1000 and chunk_bytes < resources.MIB // 4:
        advice.append(f"Chunks of {_size(chunk_bytes)} cost more to open than to read. {_RECHUNK}.")
    if resources.wall_seconds(job, capacity.threads) < _WORTH_ADVICE:
        return advice
    # Beyond this many, the passes take less time than the client's own work, or than ten seconds.
    useful = int(
        min(job.n_tasks, resources.pass_seconds(job) / max(resources.client_seconds(job), 10.0))
    )
    if useful >= 2 * capacity.threads:
        time = _duration(resources.wall_seconds(job, useful))
        advice.append(f"More workers would help: {useful:,} would take roughly {time}.")
    elif capacity.threads > job.n_tasks:
        advice.append(f"A pass has work for only {job.n_tasks:,} threads; the others would idle.")
    if resources.wall_seconds(job, capacity.threads) > 600:
        advice.append("With --checkpoint (checkpoint=), a job that is stopped can go on later.")
    return advice


def _cheaper_way(panel: Panel, options: Options, capacity: Capacity) -> str:
    def seconds(other: Options) -> float:
        return resources.wall_seconds(_job(panel, other), capacity.threads)

    if options.by:
        return ""  # Groups always take their basis from the sample.
    cheaper = replace(options, method="omp", basis="sample")
    is_refused = _beyond_limits(panel, options) or _beyond_limits(panel, cheaper)
    if is_refused or seconds(options) < _WORTH_ADVICE / 4:
        return ""
    gain = seconds(options) / seconds(cheaper)
    if gain < 2:
        return ""
    way = '--basis sample (basis="sample")'
    way = way if options.method == cheaper.method else f'The method "omp" with {way}'
    return f"{way} matches every moment exactly, roughly {gain:.0f} times as fast."


def _size(n_bytes: int) -> str:
    return format_bytes(n_bytes) if n_bytes < 2**60 else "over 1,000 PiB"


def _duration(seconds: float) -> str:
    for unit, name in ((86400, "days"), (3600, "hours"), (60, "minutes")):
        if seconds >= 2 * unit:
            return f"{float(f'{seconds / unit:.2g}'):,.0f} {name}"
    return f"{max(float(f'{seconds:.2g}'), 1):.0f} s"
