"""Judging a planner, or a stored plan, by stepping the transition function."""

import copy
import os
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Protocol

from restore_env._basics.errors import InputError
from restore_env._plans.action import SWITCHING_PARTS, Action, Outcome
from restore_env._plans.plan import Plan, PlanStep, showable
from restore_env._play.compiled_case import CompiledCase
from restore_env._play.knowledge import Knowledge
from restore_env._play.moves import to_action, to_move, unstaffed
from restore_env._play.pairs import Stepper, stepper_for
from restore_env._play.score import summarise
from restore_env._play.standstill import stands_still, waited
from restore_env._play.state import State, initial_state, unpack
from restore_env._play.step import step
from restore_env._play.stored_controls import Stored, best_action, faults_in
from restore_env._play.unfinished import unfinished
from restore_env.case.forecast import check_error
from restore_env.case.whole import Case
from restore_env.files.case_file import load_case
from restore_env.files.plan_file import outcome_document, read_steps
from restore_env.files.text import PathLike, naming


class Planner(Protocol):
    """Anything that decides. It may also have `notes`, a list of sentences that go into its plan."""

    def reset(self, case: Case) -> None: ...

    def act(self, state: State) -> Action: ...


def play(
    case: Case | PathLike,
    planner: Planner,
    *,
    name: str | None = None,
    trip_hz: float | None = None,
    on_step: Callable[[PlanStep], None] | None = None,
    forecast: Case | PathLike | None = None,
    forecast_error: float = 0.0,
) -> Plan:
    """Let `planner` restore `case`, and score it.

    The planner is handed copies of the case and of each state, so nothing that it does to them counts.

    With a `forecast` they are of that case, as corrected by what has been learned, while play and the score are on
    `case`. `forecast_error` is the bound on the blocks' draws that the planner is told. The plan holds what was done.
    A forecast shows no trip and no failed start before it happens. Without one the planner can read them in the case.
    """
    state = initial_state(case, trip_hz=trip_hz)
    knowledge, error = None, check_error(forecast_error)
    if forecast is not None or error:
        knowledge = Knowledge(unpack(state)[0], state.case if forecast is None else load_case(forecast), error)
    lent = knowledge.known if knowledge else CompiledCase(copy.deepcopy(state.case), trip_hz)
    step(state, Action())  # loads the compiled code, which is no planner's work
    started = time.perf_counter()
    planner.reset(lent.case)
    seconds = time.perf_counter() - started

    def decide(now: State) -> Action:
        nonlocal seconds
        shown = knowledge.shown(now) if knowledge else State(lent, unpack(now)[1])
        started = time.perf_counter()
        action = planner.act(shown)
        seconds += time.perf_counter() - started
        return action

    plan = _run(state, decide, name or type(planner).__name__, on_step, knowledge)
    bound = getattr(planner, "objective_bound", None)
    summary = replace(
        plan.summary, planning_seconds=seconds, objective_bound=None if bound is None or knowledge else float(bound)
    )
    margin = (
        f"Planned with a margin for blocks that are {100 * error:g}% off. "
        "Reasons for waiting, or for what is still off, are those of the true case and leave that margin out."
    )
    notes = (*map(str, getattr(planner, "notes", ())), *[margin] * bool(error))
    return showable(replace(plan, summary=summary, notes=notes), state.case)


def replay(case: Case | PathLike, plan: Plan | Iterable[Action] | PathLike, *, trip_hz: float | None = None) -> Plan:
    """Play a plan, a list of actions, or a JSON or CSV plan file, and work out its outcomes afresh.

    After the last action it waits until the episode ends. Orders that come after the end count as rejected.
    If the env's own controls break an AC limit, it is played again with the controls in the plan's outcomes.
    """
    case = load_case(case)
    state = initial_state(case, trip_hz=trip_hz)
    if isinstance(plan, str | os.PathLike):
        with naming(plan):
            made_for, planner, actions, outcomes = read_steps(plan)
            _check_orders(state, actions)
        if made_for not in (None, case.name):
            warnings.warn(f"{plan}: made for the case {made_for!r}, and replayed on {case.name!r}.", stacklevel=2)
    else:
        planner = plan.planner if isinstance(plan, Plan) else "replay"
        actions = dict(enumerate(plan.actions if isinstance(plan, Plan) else plan, 1))
        steps = plan.steps if isinstance(plan, Plan) and case.voltage_min_pu is not None else ()
        outcomes = {x.step: outcome_document(x.outcome) for x in steps}
    with stepper_for(state, actions) as stepper:
        played = _run(state, lambda now: actions.get(now.step + 1, Action()), planner, None, stepper=stepper)
    if outcomes and case.voltage_min_pu is not None:
        played = _with_fewer_faults(state, played, actions, outcomes)
    late = [action for number, action in actions.items() if number > len(played.steps)]
    if lost := sum(len(action.names(part)) for action in late for part in SWITCHING_PARTS):
        summary = replace(played.summary, rejected_actions=played.summary.rejected_actions + lost)
        note = (
            f"The episode ended at step {len(played.steps)}, so {lost} later switching order(s) were not carried out."
        )
        played = replace(played, summary=summary, notes=(*played.notes, note))
    return showable(played, case)


def _with_fewer_faults(first: State, played: Plan, actions: dict[int, Action], outcomes: Mapping[int, Stored]) -> Plan:
    """The whole plan is played again, since a step's stored controls may need those of the steps before it."""
    compiled, _ = unpack(first)
    failed = [x.step for x in played.steps if faults_in(x.outcome) and x.step in outcomes]
    if all(outcomes[number].get("violations") or outcomes[number].get("rejected") for number in failed):
        return played

    def decide(now: State) -> Action:
        return best_action(compiled, now, actions.get(now.step + 1, Action()), outcomes)

    again = _run(first, decide, played.planner, None)
    if sum(faults_in(x.outcome) for x in again.steps) >= sum(faults_in(x.outcome) for x in played.steps):
        return played
    note = f"The env's own controls failed in step {failed[0]}, so those in the plan's outcomes were used."
    return replace(again, notes=(note,))


def _check_orders(state: State, actions: dict[int, Action]) -> None:
    compiled, _ = unpack(state)
    for number, action in actions.items():
        with naming(f"step {number}"):
            to_move(compiled, action)
            if number > state.case.max_steps and action != Action():
                raise InputError(
                    f"past the case's max_steps of {state.case.max_steps}. Raise that, or remove the step."
                )


def _run(
    state: State,
    decide: Callable[[State], Action],
    planner: str,
    on_step: Callable[[PlanStep], None] | None,
    knowledge: Knowledge | None = None,
    stepper: Stepper = step,
) -> Plan:
    compiled, _ = unpack(state)
    steps: list[PlanStep] = []
    standing, served_mw = False, []
    while not state.end:
        asked = decide(state)
        action = Action()
        if not (type(asked) is Action and asked == action):
            with naming(f"step {state.step + 1} of {planner}"):
                action = to_action(compiled, to_move(compiled, asked))  # a copy that the planner cannot change
            if unstaffed(compiled, asked):
                orders: dict[str, Any] = {part: list(map(str, asked.names(part))) for part in SWITCHING_PARTS}
                action = replace(action, **orders)
        action, surprises = knowledge.attempt(action) if knowledge else (action, ())
        if standing and action == Action() and state.step + 1 < state.case.max_steps:
            state, outcome = waited(state, 1), _copy(steps[-1].outcome)
        else:
            before, (state, outcome) = state, stepper(state, action)
            standing = action == Action() and stands_still(before, state)
        if surprises or outcome.surprises:
            outcome = replace(outcome, surprises=surprises)
        steps.append(PlanStep(step=state.step, action=action, outcome=outcome))
        served_mw.append(state.served_mw)
        if on_step:
            on_step(steps[-1])
    summary = summarise(state, steps, served_mw)
    if not summary.completed:
        summary = replace(summary, unfinished=unfinished(state, steps))
    return Plan(case=state.case.name, planner=planner, steps=tuple(steps), summary=summary)


def _copy(outcome: Outcome) -> Outcome:
    return Outcome(**{key: copy.copy(value) for key, value in vars(outcome).items()})
