"""The planner's process: it reads jobs from its parent, and answers with progress and a list of orders."""

import json
import logging
import os
import queue
import random
import sys
import threading
import traceback
from collections.abc import Callable
from typing import Any, TextIO

import numpy as np

from experiments.running.entry import Entry
from planners.lookahead import load_kernels
from restore_env import Case, InputError, PlanStep, play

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
    planner = Entry(**job["entry"]).build(base, job["defaults"])
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed)
    send(started=True)

    def on_step(step: PlanStep) -> None:
        if job["chatty"]:
            send(progress=f"step {step.step}")

    plan = play(case, planner, name=job["entry"]["name"], on_step=on_step)
    summary = plan.summary
    actions = [vars(action) for action in plan.actions]
    send(actions=actions, seconds=summary.planning_seconds, bound=summary.objective_bound, notes=plan.notes)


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

        logging.getLogger("planners").addHandler(Forward())
        logging.getLogger("planners").setLevel(logging.INFO)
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
