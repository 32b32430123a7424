"""From a horizon and a rule to actions that the env accepts."""

import math
import time
from dataclasses import dataclass, replace
from functools import partial

from planners.clock import Deadline
from planners.following import follow, overloads
from planners.milp.constraints import build_model, dc_flows
from planners.milp.horizon import Horizon
from planners.milp.model import Expression, Model
from planners.milp.rules import Rule
from planners.milp.solver import Solver
from restore_env import Action, State


@dataclass(frozen=True)
class Schedule:
    actions: list[Action] | None
    """None if no solution was found. The list ends where the episode does."""
    proved: bool
    bound: float
    """A lower bound on the horizon's delay."""


@dataclass(frozen=True)
class Scheduler:
    solver: Solver
    deadline: Deadline
    gap: float
    nodes: int | None = None
    with_flows: bool = True
    """If False, a solution that breaks a rating is cut off before that step, rather than solved again."""
    polished: bool = True
    """Whether to choose among the setpoints that carry a solution's switching."""
    checked_later: bool = False
    """Whether to hand back a first step that the env refuses. The model knows no rule on a tie's ends or on angles."""

    def schedule(
        self, horizon: Horizon, rule: Rule, *, start: list[Action] | None = None, starting: str | None = None
    ) -> Schedule:
        """Minimise the delay over `horizon`, warm from `start`, with the unit `starting` started at once.

        Flows join the model only if the env finds that the solution without them breaks a rating.
        """
        bound = -math.inf
        for flows in (False, True):
            if self.deadline.left <= 0:
                break
            model = build_model(horizon)
            model.require("frequency", rule.rows(model))
            if starting:
                model.require("start", [model.units[starting][1] >= 1])
            if flows:
                model.require("dc_flows", dc_flows(model))
            model.minimise(model.delay() + rule.price(model))
            while True:
                if start:
                    model.suggest(start)
                seconds = self.deadline.left
                result = self.solver.solve(model, gap=self.gap, seconds=seconds, nodes=self.nodes, warm=bool(start))
                bound = max(bound, result.bound)
                if not result.found:
                    return Schedule(None, result.proved, bound)
                cuts = rule.cuts(model)
                model.require("cuts", cuts)
                if not (cuts and result.proved and self.deadline.left > 0):
                    break
            solved = self._polish(model, rule, flows)
            accepted = partial(_accepted, horizon.state, may_overload=flows)
            if (actions := accepted(solved)) is not None:
                return Schedule(actions, result.proved and not cuts, bound)
            blind = self.checked_later or horizon.case.max_angle_deg or horizon.case.units_may_wait
            if not self.with_flows or (blind and (flows or not _is_rated(horizon))):
                shorter = (accepted(solved[:length]) for length in range(len(solved) - 1, 0, -1))
                return Schedule(next(filter(None, shorter), solved[:1] if self.checked_later else None), False, bound)
        return Schedule(None, False, bound)

    def _polish(self, model: Model, rule: Rule, flows: bool) -> list[Action]:
        """Keep the switching, and choose among its setpoints, to which the objective is blind."""
        actions = model.actions()
        if not ((model.horizon.all_storage and self.polished) or flows):
            return actions
        model.suggest(actions, binding=True)
        model.minimise(_movement(model, rule, actions))
        for _ in range(10):
            seconds = self.deadline.end_of_grace - time.perf_counter()  # so that a found plan is not lost
            if not self.solver.solve(model, gap=1e-4, seconds=seconds, nodes=1000).found:
                break
            actions = model.actions()
            if not (cuts := rule.cuts(model)):
                break
            model.require("cuts", cuts)
        return actions


def _is_rated(horizon: Horizon) -> bool:
    return any(line.rating_mw or line.rating_mva for line in horizon.case.lines)


def _movement(model: Model, rule: Rule, actions: list[Action]) -> Expression:
    """The batteries' total movement, plus their output after the last pick-up, which brings them to rest.

    The rules bound shortages only, and a large surplus rebounds below the limit, so one costs extra;
    so does coming to rest faster than the machines can take with ease.
    """

    def size(expression: Expression, free: float = 0.0) -> Expression:
        excess = model.variable(0, None)
        model.require("movement", [excess >= expression - free, excess >= -expression - free])
        return excess

    last = max((t for t, action in enumerate(actions, 1) if action.load or action.generator), default=0)
    batteries, cost = model.horizon.all_storage, model.variable(0, 0)
    for t in model.horizon.steps if batteries else ():
        # Of two equal movements the later is cheaper, as a later window may find that it is not needed.
        cost += sum((1 + 1e-3 / t) * size(model.storage_step_mw(battery, t)) for battery in batteries)
        if t > last:
            cost += sum(2 * size(model.setpoint_mw(battery, t)) for battery in batteries)
        if math.isfinite(cap := rule.cap_mw(model.state, t)):
            net = model.disturbance_mw(t) - sum(model.storage_step_mw(battery, t) for battery in batteries)
            cost += 4 * model.horizon.length * size(net, 0.9 * cap) if t > last else 4 * size(net - cap, 2 * cap)
    return cost


def _accepted(state: State, actions: list[Action], *, may_overload: bool) -> list[Action] | None:
    """The actions as the env takes them with nothing rejected, or None.

    The objective is blind to the dispatch too, so the env's even one is used where it will do. DC flows only come near
    AC ratings, so a solution that has them `may_overload` a line.
    """
    for candidate in ([replace(action, dispatch_mw={}) for action in actions], actions):
        end = follow(state, candidate)
        if end is not None and (may_overload or not overloads(state, candidate)):
            return candidate[: end.step - state.step]
    return None
