"""Time and memory from 100 to 10,000 buses."""

import json
import random
import tempfile
import time
from pathlib import Path

from experiments.speed.commands import run_command
from experiments.speed.envs import Rows
from restore_env import load_case, replay


def ladder_file(buses: int) -> str:
    """A synthetic MATPOWER file: a rated ladder network with a load on every bus and a unit on every tenth."""
    stream, numbers = random.Random(0), range(1, buses + 1)
    ends = [(bus - 1, bus) for bus in numbers[1:]] + [(bus - 7, bus) for bus in numbers[7::3]]
    tables = {
        "bus": [f"{b} {3 if b == 1 else 1} {stream.uniform(2, 15):.2f} 1 0 0 1 1 0 230 1 1.1 0.9" for b in numbers],
        "gen": [f"{b} 50 0 99 -99 1 100 1 {600 if b == 1 else 200} 0" for b in numbers[::10]],
        "branch": [f"{a} {b} 0.005 {stream.uniform(0.02, 0.1):.4f} 0.01 400 0 0 0 0 1 -360 360" for a, b in ends],
    }
    body = "".join(f"mpc.{key} = [\n" + ";\n".join(rows) + ";\n];\n" for key, rows in tables.items())
    return f"function mpc = ladder\nmpc.version = '2';\nmpc.baseMVA = 100;\n{body}"


def scaling() -> Rows:
    """With an island per 400 buses and an operator per 200. The step is a replay's mean, with all of Python's part."""
    with tempfile.TemporaryDirectory() as folder:
        grid, case, plan = (Path(folder, name) for name in ("ladder.m", "case.toml", "plan.json"))
        for buses in (100, 300, 1000, 3000, 10_000):
            grid.write_text(ladder_file(buses))
            options = "--paper-model", "--islands", max(buses // 400, 1), "--operators", max(buses // 200, 1)
            importing, _ = run_command("import", grid, *options, "--out", case)
            _, memory = run_command("plan", case, "--out", plan)
            planning = json.loads(plan.read_text())["summary"]["planning_seconds"]
            loaded = load_case(case)
            actions = replay(loaded, plan).actions
            started = time.perf_counter()
            replay(loaded, actions)
            micros = 1e6 * (time.perf_counter() - started) / len(actions)
            steps = f"{len(actions)} steps of {micros / 1000:.2f} ms ({micros / buses:.2f} µs per bus)"
            yield f"{buses} buses", f"import {importing:.1f} s, search {planning:.1f} s, peak {memory:.0f} MiB, {steps}"
