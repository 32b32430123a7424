"""The `train` command."""

import os
from pathlib import Path
from typing import Annotated, Any

import typer

from experiments.commands.outputs import TRAINING, Outputs
from experiments.commands.recipes import STEPS, make_recipe
from experiments.results import Result
from experiments.running.entry import Entry
from experiments.running.many import run_all
from experiments.running.worker import Job
from experiments.terminal import Table, progress, say, show, tell
from experiments.words import summary_table
from planners.rl.agent_file import AGENT_FILE, CHECKPOINT_FILE, Point, Recipe, read_archive
from restore_env import InputError, Plan, load_case, risk_scenario
from restore_env.case import has_odds, is_paper_model
from restore_env.compiled import GENERATED, cores, require_extra


def train(
    context: typer.Context,
    case: Annotated[
        list[str],
        typer.Argument(metavar="CASE...", help=f"One case or several to learn on, or {GENERATED!r}."),
    ],
    out: Annotated[Path, typer.Option(metavar="AGENT", help="A folder for the agent, checkpoint, curve and logs.")],
    algorithm: Annotated[
        str | None, typer.Option(help="maskable-ppo (the default), ppo, ppo-lagrangian or dqn.")
    ] = None,
    steps: Annotated[int | None, typer.Option(help=f"Env steps to learn from.  [default: {STEPS}]")] = None,
    seed: Annotated[int | None, typer.Option(help="[default: 0]")] = None,
    teacher: Annotated[str | None, typer.Option(help="Begin by cloning this planner, such as search.")] = None,
    demonstrations: Annotated[int | None, typer.Option(min=1, help="Episodes to clone.  [default: by teacher]")] = None,
    shield: Annotated[bool | None, typer.Option(help="Refuse insecure choices and dead ends.  [default: on]")] = None,
    auto_setpoints: Annotated[bool | None, typer.Option(help="The env sets the batteries.  [default: on]")] = None,
    scenarios: Annotated[bool | None, typer.Option(help="Vary the case at each reset.  [default: on]")] = None,
    test_scenarios: Annotated[
        int | None, typer.Option(min=0, max=1000, help="Unseen ones to score on.  [default: 4]")
    ] = None,
    threads: Annotated[int | None, typer.Option(min=1, help="[default: the cores, up to 4]")] = None,
    buses: Annotated[
        tuple[int, int] | None, typer.Option(metavar="LEAST MOST", help="Of generated grids.  [default: 6 150]")
    ] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on from the folder's checkpoint.")] = False,
) -> None:
    """Train an RL agent, and score it against other planners."""
    cases = [] if case == [GENERATED] else [load_case(name) for name in case]
    require_extra("rl")
    chosen: dict[str, Any] = {"algorithm": algorithm and algorithm.lower(), "steps": steps, "seed": seed}
    chosen |= {"teacher": teacher, "demonstrations": demonstrations, "buses": buses, "scenarios": scenarios}
    chosen |= {"shield": shield, "auto_setpoints": auto_setpoints}
    context.with_resource(Outputs(*case)).folder(out, TRAINING)
    recipe = make_recipe(cases, out, resume, {key: value for key, value in chosen.items() if value is not None})
    if test_scenarios is None:
        test_scenarios = read_archive(out / CHECKPOINT_FILE)[0].history[-1].test_scenarios if resume else 4
    try:
        history = _learn(recipe, out, resume, test_scenarios, threads or min(cores(), 4))
    except KeyboardInterrupt:
        kept = (out / CHECKPOINT_FILE).exists()
        tell(f"Interrupted. Go on from the last checkpoint with --resume --out {out}" if kept else "Interrupted.")
        raise typer.Exit(130) from None
    last, best = history[-1], min(history, key=lambda point: point.validation)
    say(
        f"Trained {last.steps} steps in {last.seconds:.0f} s, {last.env_seconds:.0f} s of it in the env. "
        f"Wrote {out / AGENT_FILE}, the best on validation scenarios, from step {best.steps}."
    )
    _score(recipe, out, history, test_scenarios)


def _learn(recipe: Recipe, out: Path, resume: bool, test_scenarios: int, threads: int) -> list[Point]:
    title = f"training on {recipe.subject}{', step' * bool(recipe.steps)}"
    with progress(title, recipe.steps, heeds="planners.rl") as status:
        # Threads that spin while they wait make training many times slower on a busy machine.
        os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
        from planners.rl.training import Run

        def on_steps(steps: int) -> None:
            status.done = min(steps, recipe.steps)
            status.detail = f"best validation delay {min(point.validation for point in run.history):.1f}"

        run = Run(recipe, out, threads=threads, test_scenarios=test_scenarios, on_steps=on_steps)
        run.train(resume=resume)
    return run.history


def _score(recipe: Recipe, out: Path, history: list[Point], count: int) -> None:
    from experiments.report.canvas import save_figure
    from experiments.report.learning import learning_figure

    one, count = len(recipe.cases) == 1, count if recipe.scenarios else min(count, len(recipe.cases))
    drawn = [recipe.draw(seed, "test") for seed in range(count)]
    cases = [risk_scenario(case, seed) if has_odds(case) else (case, None) for seed, case in enumerate(drawn)]
    reference = "rolling" if one and is_paper_model(recipe.cases[0]) else "search"
    entries = [Entry(name=reference, planner=reference), Entry(name="greedy", planner="greedy")]
    entries.append(Entry(name="agent", planner="ppo", options={"agent": str(out.resolve())}))
    jobs = [Job(entry, case, forecast=forecast) for entry in entries for case, forecast in cases]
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
            [name, f"{mean:.1f}", f"{100 * (mean / (means[reference] or 1) - 1):+.1f}%"] for name, mean in means.items()
        ]
        show(Table(["planner", "mean weighted delay", f"against {reference}"], rows))
        say(f"agent: {results[-1].plan.notes[0]}")
        save_figure(learning_figure(history, means if one else {}, recipe), out / "curve")
    say(f"Wrote {out / 'curve.png'}; TensorBoard logs are in {out / 'tensorboard'}")
