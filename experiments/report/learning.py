"""The learning curve."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from experiments.report.canvas import colour, panels, styled
from planners.policy import aids_and_note
from planners.rl.agent_file import Point, Recipe


@styled
def learning_figure(history: Sequence[Point], means: dict[str, float], recipe: Recipe) -> Figure:
    """`means` holds the planners' mean delays on the test scenarios. Without it the curve is the validation's."""
    figure, (axes,) = panels(1, 3.8)
    # A resumed run may have been tested on another number of scenarios before, and those points do not compare.
    points = [
        p for p in history if not means or (p.test_delay is not None and p.test_scenarios == history[-1].test_scenarios)
    ]
    steps, delays = [p.steps for p in points], [(p.test_delay or 0.0) if means else p.validation for p in points]
    axes.plot(
        steps, delays, "o-", color=colour(0), label=recipe.algorithm + f", from {recipe.teacher}" * bool(recipe.teacher)
    )
    lines = {name: mean for name, mean in means.items() if name != "agent"}
    for index, (name, mean) in enumerate(lines.items(), 1):
        axes.axhline(mean, color=colour(index), linestyle="--", label=name + " (MILP)" * (name == "rolling"))
    shown = [*delays[len(delays) > 2 :], *lines.values()]
    if shown and max(delays, default=0) > 2 * max(shown):  # an untrained agent's delay would flatten the rest
        axes.set_ylim(0.97 * min(shown), 1.1 * max(shown))
    title = f"{recipe.subject}. {aids_and_note(recipe.env.shield, recipe.auto_setpoints)[1]}".removesuffix(".")
    tested = f"mean weighted delay on {'test scenarios' if recipe.scenarios else 'the case itself'}"
    axes.set(title=title, xlabel="env steps", ylabel=tested if means else "geometric mean of the validation delays")
    axes.legend()
    return figure
