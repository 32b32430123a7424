"""A few long jobs side by side, under one progress display."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from experiments.running.worker import Job, PlannerFailure, Workers
from experiments.terminal import progress
from planners.clock import Deadline
from planners.following import load_kernels
from restore_env import Plan
from restore_env.compiled import cores


def run_all(title: str, jobs: Sequence[Job], time_limit: float | None = None) -> list[Plan | PlannerFailure]:
    """Each job's plan or failure. Jobs start in their order, so put the longest first.

    Under a `time_limit` each gets an even share of what is left when it starts, so put the shortest first.
    """
    details: dict[int, str] = {}
    with progress(title, len(jobs)) as status, ThreadPoolExecutor(cores()) as pool, Workers() as workers:
        load_kernels()  # once here, rather than in every child at the same time
        deadline = Deadline(time_limit or 0.0)

        def run(index: int) -> Plan | PlannerFailure:
            def report(text: str) -> None:
                details[index] = f"{jobs[index].entry.name}, {text}"
                status.detail = "; ".join(list(details.values()))

            share = round(max(deadline.left, 0.0) / math.ceil((len(jobs) - index) / cores()), 1)
            try:
                return workers.run(replace(jobs[index], time_limit=None if time_limit is None else share), report).plan
            except PlannerFailure as failure:
                return failure
            finally:
                details.pop(index, None)
                status.done += 1

        return list(pool.map(run, range(len(jobs))))
