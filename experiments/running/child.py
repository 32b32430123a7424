"""The planner's process: it reads jobs from its parent, and answers with progress and a list of orders."""

import json
import logging
import os
import queue
import random
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any, TextIO

import numpy as np

from experiments.running.entry import Entry
from planners.clock import Deadline
from planners.following import load_kernels
from planners.whole_plans import AheadPlanner
from restore_env import Action, Case, InputError, Planner, PlanStep, State, initial_state, play
from restore_env.case import has_events

_Send = Callable[..., None]


def describe(error: BaseException) -> str:
    """An exception and the line that raised it."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__}: {error} ({os.path.basename(frame.filename)}, line {frame.lineno})"


def _work(job: dict[str, Any], send: _Send) -> None:
    if os.path.isdir(job["folder"]):
        os.chdir(job["folder"])
    case, base = Case(**job["case"]), job["base"] and Case(**job["base"])
    seed = job["defaults"].get("seed", 0) % 2**32
    random.seed(seed)
    np.random.seed(seed)
    load_kernels()  # before the budget runs
    initial_state(case)
    entry = Entry(**job["entry"])
    planner = entry.build(base, job["defaults"])
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed)
    send(started=True)
    limit = job["time_limit"]
    forecast = job["forecast"] and Case(**job["forecast"])
    told_all = not (forecast or job["forecast_error"] or has_events(case))
    if limit is not None and told_all and isinstance(planner, AheadPlanner) and ":" not in entry.reference:
        _plan_ahead(case, planner, send)
        return

    def on_step(step: PlanStep) -> None:
        if limit is not None and step.action != Action():
            send(step=step.step, action=vars(step.action))
        if job["chatty"]:
            send(progress=f"step {step.step}")

    if limit is not None and not entry.has_time_limit:
        planner = _Timed(planner, limit)
    plan = play(
        case, planner, name=entry.name, on_step=on_step, forecast=forecast, forecast_error=job["forecast_error"]
    )
    summary = plan.summary
    actions = [vars(action) for action in plan.actions]
    surprises = [(x.step, list(map(vars, x.outcome.surprises))) for x in plan.steps if x.outcome.surprises]
    claims = _claims(planner) | {"bound": summary.objective_bound, "notes": list(plan.notes)}
    send(actions=actions, seconds=summary.planning_seconds, surprises=surprises, **claims)


def _claims(planner: Planner) -> dict[str, Any]:
    """What a planner says of its own run. All of it is optional."""
    bound, aids = getattr(planner, "objective_bound", None), getattr(planner, "aids", None)
    return {
        "bound": None if bound is None else float(bound),
        "notes": list(map(str, getattr(planner, "notes", ()))),
        "aids": None if aids is None else list(map(str, aids)),
        "cut_short": bool(getattr(planner, "cut_short", False)),
    }


def _plan_ahead(case: Case, planner: AheadPlanner, send: _Send) -> None:
    """Send each better plan as it is found, and the last without playing it, which the parent does anyway."""
    planner.on_plan = lambda actions: send(best=[vars(action) for action in actions])
    state, started = initial_state(case), time.perf_counter()
    planner.reset(case)
    actions = [vars(action) for action in planner.plan(state)]
    send(actions=actions, seconds=time.perf_counter() - started, **_claims(planner))


class _Timed:
    """A planner with no time limit of its own. Once time is up it is asked no more."""

    def __init__(self, planner: Planner, seconds: float) -> None:
        self._planner, self._deadline, self._stopped_at = planner, Deadline(seconds), 0

    def reset(self, case: Case) -> None:
        self._planner.reset(case)

    def act(self, state: State) -> Action:
        if self._deadline.left > 0:
            return self._planner.act(state)
        self._stopped_at = self._stopped_at or state.step + 1
        return Action()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._planner, name)

    @property
    def cut_short(self) -> bool:
        return bool(self._stopped_at)

    @property
    def notes(self) -> list[str]:
        note = (
            f"The time limit of {self._deadline.seconds:g} s ran out at step {self._stopped_at}; the plan then waits."
        )
        return [*getattr(self._planner, "notes", ()), *[note] * bool(self._stopped_at)]


def _listen(source: TextIO, jobs: "queue.Queue[str]") -> None:
    for line in source:
        jobs.put(line)
    os._exit(0)  # the parent is gone, and no planner may outlive it


def main() -> None:
    with open(os.dup(0)) as source, open(os.dup(1), "w") as answers:
        # What a planner prints or reads must stay out of the conversation.
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)

        def send(**message: Any) -> None:
            print(json.dumps(message), file=answers, flush=True)

        class Forward(logging.Handler):
            def emit(self, record: logging.LogRecord) -> None:
                send(progress=record.getMessage())

        for logger in map(logging.getLogger, ("planners", "restore_env")):
            logger.addHandler(Forward())
            logger.setLevel(logging.INFO)
        jobs: queue.Queue[str] = queue.Queue()
        threading.Thread(target=_listen, args=(source, jobs), daemon=True).start()
        while True:
            job = json.loads(jobs.get())
            try:
                _work(job, send)
            except InputError as error:
                send(error=str(error))
            except BaseException as error:  # a planner may raise anything, SystemExit included
                send(error=describe(error))
            sys.stdout.flush()


if __name__ == "__main__":
    main()
