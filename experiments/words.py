"""What commands and reports say of a plan and its steps."""

from collections.abc import Iterable, Sequence

from experiments.results import Result, overdue
from experiments.terminal import Table
from restore_env import Event, Load, Outcome, State
from restore_env.compiled import some_of

MILESTONES = "minutes to 50 / 90 / 100%"
_TOLD_LOADING = 1.05
_LISTED = 10


def hertz(value: float | None) -> str:
    return "-" if value is None else f"{round(value, 3) + 0.0:.3f}"


def loading_words(outcome: Outcome) -> str:
    return f"line {outcome.loaded_line} at {outcome.loading or 0:.1%} of its rating"


def _overload_words(outcome: Outcome, after: State) -> str:
    """The most loaded line may have a rating in MW, which is not what it is judged by."""
    judged = any(x.name == outcome.loaded_line and not x.rating_mw for x in after.case.lines if outcome.violations)
    return f"an overload: {loading_words(outcome)}" if judged else "a line is past its rating_mva"


def event_words(event: Event, listed: int = _LISTED) -> str:
    if event.kind != "trip":
        return f"the start of {event.generator} fails"
    names = some_of(event.shed, listed)
    ending = f"{event.shed_mw:.1f} MW are shed ({names})" if event.shed else "nothing is shed"
    ending = (
        "and its island goes dark" if event.blackout else f"with a nadir of {hertz(event.nadir_hz)} Hz, and {ending}"
    )
    return f"{event.generator} trips at {event.lost_mw:.1f} MW, {ending}"


def exposure_words(event: Event) -> str:
    """Of an island's largest source."""
    ending = (
        "blackout" if event.blackout else f"survives, shedding {event.shed_mw:.1f} MW" if event.shed else "survives"
    )
    return f"{event.generator} at {event.lost_mw:.1f} MW: {ending}"


def exposure_line(result: Result) -> str:
    steps = [list(islands.values()) for islands in result.exposures.values() if islands]
    fatal = sum(any(event.blackout for event in events) for events in steps)
    shed_mw = max((event.shed_mw for events in steps for event in events if not event.blackout), default=0.0)
    looked_at = " that were looked at" * (len(result.exposures) < len(result.plan.steps) - 1)
    words = f"{result.name}: the loss of its largest source would leave an island dark in {fatal} of {len(steps)} steps"
    rest = f" Where it would survive, at most {shed_mw:.1f} MW would be shed." * (fatal < len(steps))
    return f"{words}{looked_at}.{rest}" + " The case has no relays." * (not result.case.relays)


def milestone_words(minutes: Iterable[float | None]) -> str:
    return " / ".join("-" if minute is None else f"{round(minute, 1):g}" for minute in minutes) or "-"


def broken_limits(outcome: Outcome, after: State) -> list[str]:
    """Why a step is insecure, a clause per limit."""
    case, levels, outside = after.case, after.voltage_pu if outcome.violations else {}, ""
    if "voltage" in outcome.violations and case.voltage_min_pu and case.voltage_max_pu:
        middle = (case.voltage_min_pu + case.voltage_max_pu) / 2
        bus = max(levels, key=lambda bus: abs(levels[bus] - middle))
        outside = f"bus {bus} is at {levels[bus]:.3f} pu, outside {case.voltage_min_pu:g} to {case.voltage_max_pu:g}"
    words = {
        "nadir": f"the nadir of {outcome.nadir_hz:.3f} Hz is past the limit of {case.nadir_limit_hz:g}",
        "zenith": f"the zenith of {outcome.zenith_hz:.3f} Hz is past the limit of {case.zenith_limit_hz or 0:g}",
        "settling": "the frequency has not settled by the end of the step",
        "unbalanced": f"no dispatch exists: {outcome.end_reason}",
        "voltage": outside,
        "reactive": "the units cannot absorb or give the reactive power that is needed",
        "no solution": "the power flow has no solution",
        "overload": _overload_words(outcome, after),
        "losses": "the units have too little capacity left for the losses",
        "deadline": "; ".join(
            f"load {x.name} has missed its deadline of minute {x.deadline_minutes:g}" for x in overdue(after)
        )
        if outcome.violations
        else "",
    }
    return [words.get(name, name) for name in outcome.violations]


def summary_table(results: Sequence[Result]) -> Table:
    header = ["plan", "case", "minutes", "objective", "weighted delay", "unserved MWh", "worst nadir Hz"]
    rows = []
    for result in results:
        summary = result.plan.summary
        rows.append(
            [
                result.name,
                result.case.name,
                f"{summary.restoration_minutes:g}" if summary.completed else "incomplete",
                *(f"{x:.1f}" for x in (summary.objective, summary.weighted_delay, summary.energy_not_served_mwh)),
                hertz(summary.worst_nadir_hz),
                str(summary.insecure_steps),
                str(summary.rejected_actions),
                f"{summary.planning_seconds:.2f}",
                milestone_words(summary.milestones.values()),
            ]
        )
    return Table([*header, "insecure steps", "rejected", "planning s", MILESTONES], rows, labels=2)


def _lateness(result: Result) -> list[str]:
    missed, later, earlier = list[Load](), dict[str, str](), set[str]()
    for _, planned, after in result.states():
        missed += overdue(after) if "deadline" in planned.outcome.violations else []
        earlier.update(after.loads_on if planned.outcome.events else ())
        for load in (x for x in missed if x.name in after.loads_on):
            later.setdefault(load.name, f"came on at minute {planned.step * result.case.step_minutes:g}")
    sentences = [
        f"Load {x.name} was due by minute {x.deadline_minutes:g}, and "
        + later.get(x.name, "had gone off again by then" if x.name in earlier else "never came on")
        + "."
        for x in missed
    ]
    return sentences[:_LISTED] + [f"{len(sentences) - _LISTED} more deadlines were missed."] * (
        len(sentences) > _LISTED
    )


def remarks(result: Result) -> list[str]:
    sentences = [*result.plan.notes, *result.plan.summary.unfinished]
    sentences += [
        f"At step {x.step}, line {item.name} turned out to be out of service."
        for x in result.plan.steps
        for item in x.outcome.surprises
        if item.part == "line"
    ]
    events = [f"At step {x.step}, {event_words(event)}." for x in result.plan.steps for event in x.outcome.events]
    sentences += events[: 2 * _LISTED] + [f"{len(events) - 2 * _LISTED} more events follow."] * (
        len(events) > 2 * _LISTED
    )
    if any("deadline" in planned.outcome.violations for planned in result.plan.steps):
        sentences += _lateness(result)
    if result.checks:
        found = result.document()["summary"]
        sentences.append(
            f"In ANDES the worst nadir is {hertz(found['worst_nadir_hz'])} Hz; {found['insecure_steps']} steps do not "
            f"pass, of which {found['failed_steps']} could not be simulated. The summary table is by the ASF model."
        )
    return [f"{result.name}: {sentence}" for sentence in sentences]


def voltage_line(result: Result) -> str:
    case, outcomes = result.case, [planned.outcome for planned in result.plan.steps]
    if case.voltage_min_pu is None:
        unused = " Nor was its sync_voltage_pu." * bool(case.sync_voltage_pu)
        return f"Voltage was not checked, as the case has no voltage_min_pu and voltage_max_pu.{unused}"
    solved = [pu for x in outcomes for pu in (x.voltage_min_pu, x.voltage_max_pu) if pu is not None]
    span = f"Voltages ran from {min(solved):.3f} to {max(solved):.3f} pu" if solved else "No voltage was solved"
    unsolved = sum("no solution" in outcome.violations for outcome in outcomes)
    missing = f"; {unsolved} steps have no power flow solution" * bool(unsolved)
    return f"{span}, against a band of {case.voltage_min_pu:g} to {case.voltage_max_pu:g}{missing}."


def loading_line(result: Result) -> str | None:
    """Where ratings are held on DC flows alone, it is said only if the AC flows pass them."""
    loaded = [planned for planned in result.plan.steps if planned.outcome.loaded_line]
    if not loaded:
        return None
    worst = max(loaded, key=lambda planned: planned.outcome.loading or 0.0)
    words = f"{loading_words(worst.outcome)}, in step {worst.step}"
    if not any(line.name == worst.outcome.loaded_line and line.rating_mw for line in result.case.lines):
        return f"The highest loading was {words}."
    if (worst.outcome.loading or 0.0) <= _TOLD_LOADING:
        return None
    return (
        f"The AC flow puts {words}. A rating_mw is held on DC flows only; rating_mva with ac_dispatch holds it in AC."
    )
