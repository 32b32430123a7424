"""The paper's study: which plans it has, what the paper says of them, and why one figure differs."""

from collections.abc import Sequence

from experiments.results import Result
from experiments.terminal import Table
from experiments.words import hertz, minutes_words
from restore_env import Case, ClosedForm, load_case

PAPER_PLANNERS = ("unconstrained", "five-percent", "rolling")
LIGHT_CRANKING = "rolling-cranking-7.68"
_PAPER = {
    "unconstrained": ("fastest", "beyond -3 Hz"),
    "five-percent": ("-", "as large as -2 Hz"),
    "rolling": ("94", "within 1 Hz"),
    LIGHT_CRANKING: ("-", "-"),
    "rolling-storage": ("50", "a little past 1 Hz"),
}


def study_runs(others: Sequence[str]) -> list[tuple[str, Case, str]]:
    """The label, case and planner of each plan. `others` play on both of the paper's cases."""
    plain, storage = load_case("ieee9"), load_case("ieee9-storage")
    light = plain.replace_element("G2", cranking_mw=7.68).replace(name="ieee9-cranking-7.68")
    runs = [(name, plain, name) for name in (*PAPER_PLANNERS, *others)] + [(LIGHT_CRANKING, light, "rolling")]
    return runs + [(f"{name}-storage", storage, name) for name in ("rolling", *others)]


def paper_table(results: Sequence[Result]) -> Table:
    rows = []
    for result in results:
        if said := _PAPER.get(result.name):
            own = result.plan.summary
            rows.append([result.name, minutes_words(own), said[0], hertz(own.worst_nadir_hz), said[1]])
    return Table(["plan", "our minutes", "paper's minutes", "our worst nadir Hz", "paper's worst nadir"], rows)


def why_not_94(results: Sequence[Result]) -> str:
    by_name = {result.name: result for result in results}
    if not all(name in by_name and by_name[name].plan.summary.completed for name in ("rolling", LIGHT_CRANKING)):
        return ""
    case, plan = by_name["rolling"].case, by_name["rolling"].plan
    unit = next(unit for unit in case.generators if unit.name == "G2")
    alone = ClosedForm.of(case, {"G1": "online"}).allowed_mw()
    start = next(step.step for step in plan.steps if step.action.generator == "G2")
    return (
        f"Why {plan.summary.restoration_minutes:g} minutes and not the paper's 94: G2 draws {unit.cranking_mw:g} MW to "
        f"crank, and G1 alone can take {alone:.2f} MW within the limit. So G2 waits for G3's inertia, starts at step "
        f"{start}, and then cranks for {unit.cranking_minutes:g} minutes; the largest blocks wait for G2. With G2 "
        f"cranking at 7.68 MW, the same planner takes {by_name[LIGHT_CRANKING].plan.summary.restoration_minutes:g} "
        "minutes. The paper gives no data tables, and 94 cannot be had from the figures that its authors published."
    )
