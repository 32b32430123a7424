"""What commands and reports say of a plan and its steps."""

from collections.abc import Iterable, Mapping, Sequence

from experiments.results import Result, is_dark, overdue
from experiments.terminal import Table
from restore_env import Event, Load, Outcome, Plan, State, Summary
from restore_env.case import overdue_step
from restore_env.compiled import some_of

MILESTONES = "minutes to 50 / 90 / 100%"
_LISTED = 10


def hertz(value: float | None) -> str:
    return "-" if value is None else f"{round(value, 3) + 0.0:.3f}"


def loading_words(outcome: Outcome) -> str:
    return f"line {outcome.loaded_line} at {outcome.loading or 0:.1%} of its rating"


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


def exposures_words(exposed: Mapping[str, Event]) -> list[tuple[str, bool]]:
    """Each island's words, and whether it would go dark. Those that would come first, and of several each is named."""
    ordered = sorted(exposed.items(), key=lambda item: not item[1].blackout)
    return [
        (f"island {island}, {exposure_words(event)}" if len(exposed) > 1 else exposure_words(event), event.blackout)
        for island, event in ordered
    ]


def step_verdict(before: State, outcome: Outcome, left: State) -> str:
    """One or two words on a step. `left` is the state after its trips. A blackout goes before all else."""
    if left.blacked_out or any(event.blackout for event in outcome.events):
        return "BLACKOUT" if is_dark(left) else "PARTIAL BLACKOUT"
    if not outcome.secure:
        return "INSECURE"
    return "secure" if before.live_buses else "dark"


def ending_words(summary: Summary) -> str:
    """How a plan ends, with the load that it leaves dark if it is complete."""
    if summary.completed and summary.unreachable_mw:
        return f"completed but for {summary.unreachable_mw:.7g} MW that no line reaches"
    return summary.end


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


def _deadline_words(load: Load, after: State) -> str:
    if overdue_step(load, after.case.step_minutes) > after.step:
        return f"load {load.name} will miss its deadline of minute {load.deadline_minutes:g}, as no line reaches it"
    return f"load {load.name} has missed its deadline of minute {load.deadline_minutes:g}"


def unreachable_words(mw: float) -> str:
    return f"{mw:.7g} MW of load cannot be reached by any line, and no plan serves it."


def minutes_words(summary: Summary) -> str:
    """When a plan is done, with the load that it leaves dark all the same."""
    if not summary.completed:
        return "incomplete"
    left = f", {summary.unreachable_mw:.7g} MW unreachable" if summary.unreachable_mw else ""
    return f"{summary.restoration_minutes:g}{left}"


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
        "overload": f"an overload: {loading_words(outcome)}",
        "collapse margin": f"the power flow has no solution with {100 * case.collapse_margin:g}% more load",
        "switching": str(outcome.switching and outcome.switching.fault),
        "losses": "the units have too little capacity left for the losses",
        "deadline": "; ".join(_deadline_words(load, after) for load in overdue(after, last=outcome.end is not None))
        if outcome.violations
        else "",
    }
    collapse = [str(outcome.end_reason)] if outcome.end == "collapsed" else []
    return [words.get(name, name) for name in outcome.violations] + collapse


def _worst_trip(plan: Plan) -> str:
    trips = [event for step in plan.steps for event in step.outcome.events if event.kind == "trip"]
    if any(event.blackout for event in trips):
        return "blackout"
    return hertz(min((event.nadir_hz or 0.0 for event in trips), default=None))


def summary_table(results: Sequence[Result]) -> Table:
    """A row per plan. Trips and blackouts have columns only where some plan has one."""
    summaries = [result.plan.summary for result in results]
    tripped = any(summary.trips for summary in summaries)
    nadir = "worst nadir Hz without trips" if tripped else "worst nadir Hz"
    columns = {
        "plan": [result.name for result in results],
        "case": [result.case.name for result in results],
        "minutes": [minutes_words(x) for x in summaries],
        "objective": [f"{x.objective:.1f}" for x in summaries],
        "weighted delay": [f"{x.weighted_delay:.1f}" for x in summaries],
        "unserved MWh": [f"{x.energy_not_served_mwh:.1f}" for x in summaries],
        nadir: [hertz(x.worst_nadir_hz) for x in summaries],
    }
    if tripped:
        columns["worst nadir Hz of a trip"] = [_worst_trip(result.plan) for result in results]
    if any(summary.blackouts for summary in summaries):
        columns["blackouts"] = [str(x.blackouts) for x in summaries]
    columns |= {
        "insecure steps": [str(x.insecure_steps) for x in summaries],
        "rejected": [str(x.rejected_actions) for x in summaries],
        "planning s": [f"{x.planning_seconds:.2f}" for x in summaries],
        MILESTONES: [milestone_words(x.milestones.values()) for x in summaries],
    }
    return Table(list(columns), [list(row) for row in zip(*columns.values(), strict=True)], labels=2)


def _lateness(result: Result) -> list[str]:
    missed, later, earlier = list[Load](), dict[str, str](), set[str]()
    for _, planned, after in result.states():
        if "deadline" in planned.outcome.violations:
            missed += overdue(after, last=planned.outcome.end is not None)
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
    if result.plan.summary.unreachable_mw:
        sentences.append(unreachable_words(result.plan.summary.unreachable_mw))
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


def synthetic_words(results: Sequence[Result]) -> list[str]:
    """A sentence for each case that has made-up data."""
    by_case = {x.case.name: ", ".join(x.plan.summary.synthetic) for x in results if x.plan.summary.synthetic}
    return [f"Synthetic in {name}: {data}." for name, data in by_case.items()]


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
    loaded = [planned for planned in result.plan.steps if planned.outcome.loaded_line]
    if not loaded:
        return None
    worst = max(loaded, key=lambda planned: planned.outcome.loading or 0.0)
    return f"The highest loading was {loading_words(worst.outcome)}, in step {worst.step}."
