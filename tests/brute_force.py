"""The best plan of a tiny case, by trying everything through the transition function."""

import functools
import itertools
import math

from restore_env import Action, initial_state, step
from restore_env.case import weight_of
from restore_env.case.whole import elements_of


def best_objective(case, allows=lambda before, after, outcome: True, setpoints=()):
    """`allows` is the frequency rule. Each battery may also take any of `setpoints`, which the env clips."""
    weights = {item.name: weight_of(item) for item in elements_of(case)}

    def choices(items, on):
        return [None, *(item.name for item in items if item.name not in on)]

    @functools.cache
    def best(state):
        if state.end:
            return -math.inf if state.end == "unbalanced" else 0.0
        found = -math.inf
        for line, load, unit, storage, mw in itertools.product(
            choices(case.lines, state.lines_on),
            choices(case.loads, state.loads_on),
            choices(case.generators, state.generators_on),
            choices(case.storage, state.storage_on)[::-1],
            [None, *setpoints],
        ):
            powers = {} if mw is None else {item.name: mw for item in case.storage}
            following, outcome = step(
                state, Action(line=line, load=load, generator=unit, storage=storage, storage_mw=powers)
            )
            if all(item.part == "storage_mw" for item in outcome.rejected) and allows(state, following, outcome):
                earned = sum(weights[name] for name in (line, load, unit, storage) if name)
                found = max(found, earned * (case.max_steps - state.step) + best(_timeless(following)))
        return found

    seen = {}

    def _timeless(state):
        """One state for all that differ only in when things came on, which has no bearing on the future."""
        on = (frozenset(items) for items in (state.lines_on, state.loads_on, state.storage_on))
        cold = frozenset(state.draw_mw.items())
        powers = (
            tuple(round(x, 7) for x in items.values())
            for items in (state.output_mw, state.storage_mw, state.charge_mwh)
        )
        starts = tuple(state.generators_on.items()), tuple(state.held_steps.items())
        return seen.setdefault((state.step, state.end, *on, *powers, cold, *starts), state)

    return best(initial_state(case))
