"""The `train` command."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from experiments.commands import options
from experiments.results import Result, summary_table
from experiments.running.entry import Entry
from experiments.running.many import run_all
from experiments.running.worker import Job
from experiments.terminal import Table, progress, say, show, tell
from planners.extras import require_extra
from planners.registry import planner_class
from planners.rl.agent_file import AGENT_FILE, CHECKPOINT_FILE, Point, Recipe, read_archive
from restore_env import Case, InputError, Plan, load_case, scenario
from restore_env.compiled import cores
from restore_env.envs import Settings
from restore_env.files import check_writable

if TYPE_CHECKING:
    from planners.rl.training import Run

_STEPS = 65_536


def train(
    case: options.CaseName,
    out: Annotated[Path, typer.Option(metavar="AGENT", help="A folder for the agent, checkpoint, curve and logs.")],
    algorithm: Annotated[str | None, typer.Option(help="maskable-ppo (the default), ppo or dqn.")] = None,
    steps: Annotated[int | None, typer.Option(help=f"Env steps to learn from.  [default: {_STEPS}]")] = None,
    seed: Annotated[int | None, typer.Option(help="[default: 0]")] = None,
    teacher: Annotated[str | None, typer.Option(help="Begin by cloning this planner, such as search.")] = None,
    demonstrations: Annotated[int | None, typer.Option(min=1, help="Episodes to clone.  [default: by teacher]")] = None,
    shield: Annotated[bool | None, typer.Option(help="Mask insecure choices.  [default: on]")] = None,
    auto_setpoints: Annotated[bool | None, typer.Option(help="The env sets the batteries.  [default: on]")] = None,
    scenarios: Annotated[bool | None, typer.Option(help="Vary the case at each reset.  [default: on]")] = None,
    test_scenarios: Annotated[
        int | None, typer.Option(min=0, max=1000, help="Unseen ones to score on.  [default: 4]")
    ] = None,
    threads: Annotated[int | None, typer.Option(min=1, help="[default: the cores, up to 4]")] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on from the folder's checkpoint.")] = False,
) -> None:
    """Train an RL agent, and score it against the MILP."""
    loaded = load_case(case)
    require_extra("rl")
    chosen = {"algorithm": algorithm and algorithm.lower(), "steps": steps, "seed": seed, "teacher": teacher}
    aids = {"shield": shield, "auto_setpoints": auto_setpoints}
    recipe = _recipe(loaded, out, resume, chosen | {"demonstrations": demonstrations}, aids, scenarios)
    check_writable(out / AGENT_FILE)
    if test_scenarios is None:
        test_scenarios = read_archive(out / CHECKPOINT_FILE)[0].history[-1].test_scenarios if resume else 4
    try:
        run = _learn(recipe, out, resume, test_scenarios, threads or min(cores(), 4))
    except KeyboardInterrupt:
        kept = (out / CHECKPOINT_FILE).exists()
        tell(f"Interrupted. Go on from the last checkpoint with --resume --out {out}" if kept else "Interrupted.")
        raise typer.Exit(130) from None
    last, best = run.history[-1], min(run.history, key=lambda point: point.validation)
    say(
        f"Trained {last.steps} steps in {last.seconds:.0f} s, {last.env_seconds:.0f} s of it in the env. "
        f"Wrote {out / AGENT_FILE}, the best on validation scenarios, from step {best.steps}."
    )
    _score(recipe, out, run.history, test_scenarios)


def _recipe(
    case: Case, out: Path, resume: bool, chosen: dict[str, Any], aids: dict[str, Any], scenarios: bool | None
) -> Recipe:
    chosen, aids = ({key: value for key, value in given.items() if value is not None} for given in (chosen, aids))
    if scenarios is not None:
        aids["scenarios"] = "train" if scenarios else None
    if resume:
        stored = read_archive(out / CHECKPOINT_FILE)[0].recipe
        asked = stored.replace(case=case, env=stored.env.replace(**aids), **chosen)
        for key in ("case", "env", "algorithm", "seed", "teacher", "demonstrations"):
            if getattr(asked, key) != getattr(stored, key):
                raise InputError(f"{out}: its run has another {key} setting. With --resume only --steps may change.")
        return asked
    if (out / CHECKPOINT_FILE).exists() or (out / AGENT_FILE).exists():
        raise InputError(f"{out} already holds an agent. Add --resume to go on with it, or give another --out.")
    if teacher := chosen.get("teacher"):
        planner_class(teacher)
        quick = teacher in ("search", "greedy", "random")
        chosen.setdefault(
            "demonstrations", max(11_600 // max(len(case.lines) + len(case.loads), 29), 10) if quick else 10
        )
        if scenarios is False:
            chosen["demonstrations"] = 1
    elif "demonstrations" in chosen:
        raise InputError("--demonstrations needs a planner to give them. Add --teacher search.")
    env: dict[str, Any] = {
        "encoding": "sequential",
        "scenarios": "train",
        "shield": True,
        "auto_setpoints": True,
    } | aids
    return Recipe(case=case, env=Settings(**env), steps=_STEPS).replace(**chosen)


def _learn(recipe: Recipe, out: Path, resume: bool, test_scenarios: int, threads: int) -> "Run":
    with progress(f"training on {recipe.case.name}, step", recipe.steps) as status:
        # Threads that spin while they wait make training many times slower on a busy machine.
        os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
        import torch

        from planners.rl.training import Run

        def on_steps(steps: int) -> None:
            status.done = min(steps, recipe.steps)
            status.detail = f"best validation delay {min(point.validation for point in run.history):.1f}"

        torch.set_num_threads(threads)
        run = Run(recipe, out, test_scenarios=test_scenarios, on_steps=on_steps)
        run.train(resume=resume)
    return run


def _score(recipe: Recipe, out: Path, history: list[Point], count: int) -> None:
    from experiments.report.canvas import save_figure
    from experiments.report.learning import learning_figure

    varied = recipe.env.scenarios is not None
    cases = [scenario(recipe.case, seed) for seed in range(count)] if varied else [recipe.case][:count]
    entries = [Entry(name="rolling", planner="rolling"), Entry(name="greedy", planner="greedy")]
    entries.append(Entry(name="agent", planner="ppo", options={"agent": str(out.resolve())}))
    jobs = [Job(entry, case) for entry in entries for case in cases]
    save_figure(learning_figure(history, {}, recipe), out / "curve")
    made = run_all("scoring", jobs) if jobs else []
    results = [
        Result(job.entry.name, job.case, plan) for job, plan in zip(jobs, made, strict=True) if isinstance(plan, Plan)
    ]
    if len(results) < len(jobs):
        raise InputError(f"scoring failed: {next(plan for plan in made if not isinstance(plan, Plan))}")
    if results:
        means = {
            e.name: sum(r.plan.summary.weighted_delay for r in results if r.name == e.name) / len(cases)
            for e in entries
        }
        show(summary_table(results))
        say("")
        rows = [
            [name, f"{mean:.1f}", f"{100 * (mean / (means['rolling'] or 1) - 1):+.1f}%"] for name, mean in means.items()
        ]
        show(Table(["planner", "mean weighted delay", "against rolling"], rows))
        say(f"agent: {results[-1].plan.notes[0]}")
        save_figure(learning_figure(history, means, recipe), out / "curve")
    say(f"Wrote {out / 'curve.png'}; TensorBoard logs are in {out / 'tensorboard'}")
