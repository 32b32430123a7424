"""Running what a store still lacks, on local processes or on Dask."""

import itertools
import os
import queue
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from experiments.benchmark.store import Listed, Manifest, Store
from experiments.benchmark.suite import Suite, versions
from experiments.benchmark.task import NoScenario, Task, failed, perform
from experiments.running.worker import Workers
from experiments.terminal import progress
from restore_env import InputError
from restore_env.compiled import require_extra

_Pool = tuple[Callable[[Task], Any], Callable[[], int]]
"""What submits a task and gives a future, and what says how many to keep in flight."""


@contextmanager
def _local(jobs: int) -> Iterator[_Pool]:
    # The workers end first, which lets the threads that wait for them end too.
    with ThreadPoolExecutor(jobs) as threads, Workers() as workers:
        yield (lambda task: threads.submit(perform, task, workers)), lambda: 2 * jobs


@contextmanager
def _dask(address: str) -> Iterator[_Pool]:
    require_extra("cluster")
    from distributed import Client

    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {address}: no connection ({error}). Give the address that the scheduler printed."
        ) from None
    with client:
        yield (
            (lambda task: client.submit(perform, task, pure=False)),
            lambda: max(4 * sum(client.nthreads().values()), 16),
        )


def _missing(suite: Suite, done: set[tuple[str, int | None]], bounded: bool) -> Iterator[Task]:
    """Scenario by scenario, so that its planners share the drawing."""
    folder, installed = os.getcwd(), versions()
    for _, group in itertools.groupby(suite.series, lambda series: series.case.name):
        planners = list(group)
        for seed, series in itertools.product(planners[0].seeds, planners):
            if (series.key, seed) not in done:
                yield Task(
                    series.key,
                    series.entry,
                    series.case,
                    seed,
                    series.budget_seconds,
                    folder,
                    installed,
                    series.drawing,
                    bounded,
                )


def run_suite(
    suite: Suite, store: Store, *, jobs: int, scheduler: str | None, retry_failed: bool, bounded: bool
) -> tuple[int, int]:
    """Returns how many runs were made, and how many the store already had."""
    done = {key for key, run in store.latest.items() if not (retry_failed and run.error)}
    keys = {series.key for series in suite.series}
    if bounded and any(x.delay_bound is x.calm_bound is None for (key, _), x in store.latest.items() if key in keys):
        suite.notes.append("Runs that were stored with --no-bound stay without one. Give a new --out to get it.")
    listed = [Listed(key=s.key, case=s.case.name, planner=s.entry.name, seeds=s.seeds) for s in suite.series]
    store.begin(Manifest(title=suite.title, baseline=suite.baseline, series=tuple(listed)))
    total, missing = sum(len(series.seeds) for series in suite.series), sum(1 for _ in _missing(suite, done, bounded))
    if not missing:
        return 0, total
    tasks = _missing(suite, done, bounded)
    flying: dict[int, tuple[Task, Any]] = {}
    undrawn: set[str] = set()
    stored = total - missing
    landed: queue.Queue[Any] = queue.Queue()
    with (
        progress(f"{suite.title}, run", total) as status,
        _dask(scheduler) if scheduler else _local(jobs) as (submit, room),
    ):
        status.done = stored
        while status.done < total:
            for task in itertools.islice(tasks, max(room() - len(flying), 0)):
                future = submit(task)
                flying[id(future)] = task, future
                future.add_done_callback(landed.put)
            task, future = flying.pop(id(landed.get()))
            try:
                finished = future.result()
            except NoScenario as error:
                if task.case.name not in undrawn:
                    suite.notes.append(f"Runs without a scenario are left out. {error}")
                undrawn.add(task.case.name)
                status.done, missing = status.done + 1, missing - 1
                continue
            except InputError:
                raise
            except Exception as error:
                if type(error).__name__ == "KilledWorker":
                    finished = failed(task, "each Dask worker that ran it died", 0.0)
                elif scheduler:
                    raise InputError(
                        f"--scheduler {scheduler}: {error!r}. Finished runs are stored; run it again."
                    ) from None
                else:
                    raise
            store.add(finished)
            status.done, status.detail = status.done + 1, f"{task.entry.name} on {task.case.name}"
    return missing, stored
