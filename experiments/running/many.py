"""A few long jobs side by side, under one progress display."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from experiments.running.worker import Job, PlannerFailure, Workers, cores
from experiments.terminal import progress
from planners.lookahead import load_kernels
from restore_env import Plan


def run_all(title: str, jobs: Sequence[Job]) -> list[Plan | PlannerFailure]:
    """Each job's plan or failure. Jobs start in their order, so put the longest first."""
    details: dict[int, str] = {}
    with progress(title, len(jobs)) as status, ThreadPoolExecutor(cores()) as pool, Workers() as workers:
        load_kernels()  # once here, rather than in every child at the same time

        def run(index: int) -> Plan | PlannerFailure:
            def report(text: str) -> None:
                details[index] = f"{jobs[index].entry.name}, {text}"
                status.detail = "; ".join(list(details.values()))

            try:
                return workers.run(jobs[index], report)
            except PlannerFailure as failure:
                return failure
            finally:
                details.pop(index, None)
                status.done += 1

        return list(pool.map(run, range(len(jobs))))
