"""Time this checkout beside an earlier commit: `python scripts/speed_against.py COMMIT [CASE PLAN]`.

With a case and a plan it times their replay, and otherwise `step`, `env.step` and the batch env on the paper's cases.
The two take turns, each in a process of its own, and a ratio is the median over the turns.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parent.parent
TURNS = 40


def seconds_of(call: Callable[[], object]) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def random_play(env: Any, members: int, steps: int) -> float:
    """Seconds inside `step` and `reset`, under the same random allowed actions each time."""
    stream, seconds = np.random.default_rng(0), 0.0
    edges = np.cumsum((env.single_action_space if members > 1 else env.action_space).nvec)[:-1]
    env.reset(seed=0)
    for _ in range(steps):
        masks = env.action_masks().reshape(members, -1)
        actions = np.stack([part.argmax(1) for part in np.split(masks * (1 + stream.random(masks.shape)), edges, 1)], 1)
        started = time.perf_counter()
        _, _, terminated, truncated, _ = env.step(actions if members > 1 else actions[0])
        if members == 1 and (terminated or truncated):
            env.reset()
        seconds += time.perf_counter() - started
    return seconds


def measures(files: list[str]) -> dict[str, Callable[[], float]]:
    """Only names that every release has are used."""
    import planners
    import restore_env

    if files:
        return {"replay": partial(seconds_of, partial(restore_env.replay, restore_env.load_case(files[0]), files[1]))}

    def steps(first: Any, actions: Any) -> None:
        for _ in range(10):
            state = first
            for action in actions:
                state, _ = restore_env.step(state, action)

    found: dict[str, Callable[[], float]] = {}
    for case in ("ieee9", "ieee9-storage", "ieee39"):
        actions = restore_env.play(case, planners.Greedy()).actions
        found[f"{case}: step"] = partial(seconds_of, partial(steps, restore_env.initial_state(case), actions))
        found[f"{case}: env.step"] = partial(random_play, restore_env.RestorationEnv(case), 1, 500)
        found[f"{case}: batch"] = partial(random_play, restore_env.RestorationVectorEnv(256, case), 256, 60)
    return found


def serve(files: list[str]) -> None:
    own, cores = measures(files), sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    for measure in own.values():
        measure()
    print(json.dumps(list(own)), flush=True)
    for name in sys.stdin:
        # Virtual cores differ in speed, so both sides take the same one, unless they use all.
        if cores:
            os.sched_setaffinity(0, cores if "batch" in name or files else cores[:1])
        print(own[name.strip()](), flush=True)


def ask(side: "subprocess.Popen[str]", name: str | None = None) -> Any:
    assert side.stdout
    if name:
        print(name, file=side.stdin, flush=True)
    return json.loads(side.stdout.readline())


def compare(commit: str, files: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
        subprocess.run(["tar", "x"], cwd=folder, input=archive, check=True)
        command, pipe = [sys.executable, "-P", __file__, "--serve", *files], subprocess.PIPE
        sides = [
            subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=os.environ | {"PYTHONPATH": str(tree)})
            for tree in (ROOT, folder)
        ]
        for name in [ask(side) for side in sides][0]:  # noqa: RUF015
            turns = np.array([[ask(side, name) for side in sides] for _ in range(3 if files else TURNS)])
            ratio, (ours, theirs) = np.median(turns[:, 0] / turns[:, 1]), np.median(turns, 0)
            print(f"{name}: {ratio:.2f} of the time at {commit} ({ours:.3g} against {theirs:.3g} s)")
        for side in sides:
            side.communicate()


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    serve(sys.argv[2:]) if sys.argv[1] == "--serve" else compare(sys.argv[1], sys.argv[2:])
