"""How fast planners, training and the benchmark are."""

import math
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from experiments.speed.envs import Rows
from planners import make_planner
from planners.rl.agent_file import CHECKPOINT_FILE, read_archive
from restore_env import play
from restore_env.compiled import require_extra

# The peak from getrusage would include that of the process that started the command.
_COMMAND = """
import atexit, pathlib
status = pathlib.Path("/proc/self/status")
atexit.register(lambda: status.exists() and print(status.read_text()))
from experiments.cli import main
main()
"""


def run_command(*arguments: object) -> tuple[float, float]:
    """A command's seconds, and its own process's peak memory in MiB, which is known on Linux only."""
    started = time.perf_counter()
    line = [sys.executable, "-P", "-c", _COMMAND, *map(str, arguments)]
    peak = re.search(r"VmHWM:\s*(\d+)", subprocess.run(line, capture_output=True, text=True, check=True).stdout)
    return time.perf_counter() - started, int(peak[1]) / 1024 if peak else math.nan


def planners() -> Rows:
    for case, names in (
        ("ieee9", ("search", "rolling", "optimal")),
        ("ieee9-storage", ("search", "rolling")),
        ("ieee9-reheat", ("search", "rolling")),
        ("ieee39", ("search", "greedy", "rolling")),
        ("ieee118", ("search", "greedy")),
    ):
        summaries = {name: play(case, make_planner(name)).summary for name in names}
        for name, own in summaries.items():
            ending = f"{own.restoration_minutes:g} min" if own.completed else "incomplete"
            bound = "" if own.objective_bound is None else f", objective {own.objective}, bound {own.objective_bound}"
            ratio = own.planning_seconds / summaries["search"].planning_seconds
            figures = f"{ending}, delay {own.weighted_delay:.1f}{bound}, {own.insecure_steps} insecure"
            yield f"{case}: {name}", f"{figures}, {own.planning_seconds:.2f} s ({ratio:.3g}x search)"


def compare() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        yield "the paper's study", f"{run_command('compare', '--out', folder)[0]:.0f} s"


def training() -> Rows:
    require_extra("rl")
    with tempfile.TemporaryDirectory() as folder:
        run_command("train", "ieee9-storage", "--steps", 16_384, "--test-scenarios", 0, "--out", folder)
        first, last = read_archive(Path(folder) / CHECKPOINT_FILE)[0].history
    seconds = last.seconds - first.seconds
    yield (
        "ieee9-storage, shielded scenarios",
        f"{last.steps / seconds:.0f} steps/s, {last.env_seconds / seconds:.0%} in the env",
    )


def jobs() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        suite = Path(folder) / "suite.toml"
        suite.write_text('cases = ["ieee9-storage"]\nseeds = 100\nplanners = ["search"]')
        one, two = (
            run_command("benchmark", suite, "--jobs", count, "--no-bound", "--out", f"{folder}/{count}")[0]
            for count in (1, 2)
        )
    yield "100 runs of search: two jobs against one", f"{one / two:.2f}x ({two:.0f} s against {one:.0f} s)"


def store() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        suite = Path(folder) / "suite.toml"
        entries = ", ".join(
            f'{{ name = "random-{at}", planner = "random", options = {{ seed = {at} }} }}' for at in range(10)
        )
        for seeds in (100, 1000):
            suite.write_text(f'cases = ["ieee9"]\nseeds = {seeds}\nplanners = [{entries}]')
            seconds, memory = run_command("benchmark", suite, "--no-bound", "--out", f"{folder}/{seeds}")
            yield f"{10 * seeds} cheap runs", f"{seconds:.0f} s, peak {memory:.0f} MiB"
        yield "resuming them", f"{run_command('benchmark', suite, '--out', f'{folder}/1000')[0]:.1f} s"
