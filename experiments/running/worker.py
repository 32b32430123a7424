"""The parent's side: hand a job to a child process, watch its budget, and score its orders by replay."""

import contextlib
import json
import math
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from experiments.running.entry import Entry
from planners.clock import grace_seconds
from restore_env import Action, Case, Plan, Rejection, replay

_SET_UP_SECONDS = 300.0
"""Allowed for building a planner, which may have to import and compile."""
_HAND_IN_SECONDS = 2.0
"""Allowed after a time limit and its grace, for playing the plan."""


class PlannerFailure(Exception):
    """A planner raised, ran past its budget, or ended its process."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the best plan that there was by then."""

    def __init__(self, actions: list[Action], seconds: float) -> None:
        self.actions, self.seconds = actions, seconds


class _Died(Exception):
    pass


class Stopped(Exception):
    """The command is ending, and what was running is no result."""


@dataclass(frozen=True)
class Job:
    entry: Entry
    case: Case
    base: Case | None = None
    defaults: dict[str, Any] = field(default_factory=dict)
    budget_seconds: float = math.inf
    """A planner that takes longer has failed."""
    folder: str = field(default_factory=os.getcwd)
    time_limit: float | None = None
    """A planner that takes longer is stopped, and what it had by then is its plan."""
    forecast: Case | None = None
    forecast_error: float = 0.0


@dataclass(frozen=True)
class Played:
    plan: Plan
    aids: tuple[str, ...] | None = None
    """For a policy, those of the env's aids that were on."""
    cut_short: bool = False
    """Whether a time limit had a say in the plan."""


@dataclass
class _SoFar:
    """What a planner under a time limit has sent."""

    best: list[dict[str, Any]] = field(default_factory=list)
    played: dict[int, dict[str, Any]] = field(default_factory=dict)

    def answer(self, time_limit: float, seconds: float) -> dict[str, Any]:
        actions = self.best or [self.played.get(step + 1, {}) for step in range(max(self.played, default=0))]
        note = f"It ran past the time limit of {time_limit:g} s and was stopped; this is its best plan so far."
        return {"actions": actions, "seconds": seconds, "bound": None, "notes": [note], "aids": None, "cut_short": True}


class _Child:
    def __init__(self) -> None:
        one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        # -P keeps a user's folder called planners or experiments from hiding ours.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "experiments.running.child"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=one_thread | dict(os.environ) | {"PYTHONHASHSEED": "0"},  # whatever Dask's nanny has set
            text=True,
            start_new_session=True,
        )
        self._answers: queue.Queue[str] = queue.Queue()
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        assert self._process.stdout
        with self._process.stdout as answers:
            for line in answers:
                self._answers.put(line)
        self._answers.put("")

    def ask(self, job: Job, on_progress: Callable[[str], None] | None) -> dict[str, Any]:
        assert self._process.stdin
        records = {
            key: value and value.model_dump()
            for key, value in (("entry", job.entry), ("case", job.case), ("base", job.base), ("forecast", job.forecast))
        }
        limit, so_far = job.time_limit, _SoFar()
        defaults = job.defaults | ({} if limit is None else {"time_limit": limit})
        request = records | {"defaults": defaults, "folder": job.folder, "time_limit": limit}
        request["forecast_error"] = job.forecast_error
        with contextlib.suppress(OSError, ValueError):  # a dead child shows as the end of its answers
            print(json.dumps(request | {"chatty": on_progress is not None}), file=self._process.stdin, flush=True)
        allowed = job.budget_seconds if limit is None else limit + grace_seconds(limit) + _HAND_IN_SECONDS
        deadline = time.monotonic() + _SET_UP_SECONDS + allowed
        while True:
            if time.monotonic() > deadline:
                raise TimeoutError(None if limit is None else so_far.answer(limit, allowed))
            try:
                line = self._answers.get(timeout=0.2)
            except KeyboardInterrupt:
                if actions := so_far.answer(0, 0)["actions"]:
                    raise Interrupted([Action(**x) for x in actions], time.monotonic() - deadline + allowed) from None
                raise
            except queue.Empty:
                if self._process.poll() is None:
                    continue
                line = ""
            if not line.endswith("\n"):
                raise _Died(f"its process ended with status {self._process.wait()}")
            answer = json.loads(line)
            if "started" in answer:
                deadline = time.monotonic() + allowed
            elif "best" in answer:
                so_far.best = answer["best"]
            elif "action" in answer:
                so_far.played[answer["step"]] = answer["action"]
            elif "progress" not in answer:
                return answer
            elif on_progress:
                on_progress(answer["progress"])

    def kill(self) -> None:
        if self._process.poll() is None and hasattr(os, "killpg"):
            with contextlib.suppress(OSError):  # with any solver that it started
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()
        self._process.wait()
        with contextlib.suppress(OSError):
            assert self._process.stdin
            self._process.stdin.close()


class Workers:
    """Child processes, started as needed and used again. Any number of threads may call `run`.

    Our planners share children. Each of the user's has its own, so none can disturb another.
    """

    def __init__(self) -> None:
        self._lock, self._stopped = threading.Lock(), False
        self._idle: dict[str, list[_Child]] = {}
        self._all: set[_Child] = set()

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._stopped = True
            for child in self._all:
                child.kill()

    def run(self, job: Job, on_progress: Callable[[str], None] | None = None) -> Played:
        """Raises `PlannerFailure`. A child that dies gets a second try, in case it was killed from outside."""
        try:
            answer = self._ask(job, on_progress, fresh=False)
        except _Died:
            try:
                answer = self._ask(job, on_progress, fresh=True)
            except _Died as error:
                raise PlannerFailure(str(error)) from None
        if "error" in answer:
            raise PlannerFailure(answer["error"])
        try:
            plan = replay(job.case, [Action(**action) for action in answer["actions"]])
        except (ValueError, TypeError) as error:
            raise PlannerFailure(f"its orders cannot be replayed: {error}") from None
        summary = replace(plan.summary, planning_seconds=answer["seconds"], objective_bound=answer["bound"])
        found = {step: tuple(Rejection(**item) for item in items) for step, items in answer.get("surprises", ())}
        steps = (
            replace(x, outcome=replace(x.outcome, surprises=found[x.step])) if x.step in found else x
            for x in plan.steps
        )
        plan = replace(plan, steps=tuple(steps))
        plan = replace(plan, planner=job.entry.name, summary=summary, notes=tuple(answer["notes"]))
        return Played(plan, None if answer["aids"] is None else tuple(answer["aids"]), answer["cut_short"])

    def _ask(self, job: Job, on_progress: Callable[[str], None] | None, *, fresh: bool) -> dict[str, Any]:
        with self._lock:
            if self._stopped:
                raise Stopped
            idle = self._idle.setdefault(job.entry.reference if ":" in job.entry.reference else "", [])
            child = idle.pop() if idle and not fresh else _Child()
            self._all.add(child)
        try:
            answer = child.ask(job, on_progress)
        except (_Died, TimeoutError) as error:
            with self._lock:
                child.kill()
                self._all.discard(child)
                if self._stopped:
                    raise Stopped from None
            if isinstance(error, _Died):
                raise
            return error.args[0] or {"error": f"it ran past the budget of {job.budget_seconds:g} s"}
        idle.append(child)
        return answer
