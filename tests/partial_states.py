"""Random partial restorations of a grid with voltage."""

import random

from restore_env import Action, initial_state, step
from restore_env.toolkit import legal_moves


def random_steps(case, seed, count):
    """Each state, a random action on it, and what came of it. Steps that fail on voltage are often not kept."""
    quick = [
        x.replace(cranking_minutes=2 * (at % 3), min_mw=0, ramp_mw_per_minute=1e4, cranking_mvar=x.cranking_mw / 2)
        for at, x in enumerate(case.generators)
    ]
    unrated = [line.replace(rating_mw=None) for line in case.lines]
    r, state = random.Random(seed), initial_state(case.replace(generators=quick, lines=unrated, max_steps=5000))
    for _ in range(count):
        moves = legal_moves(state, network_only=True)
        action = Action(**{part: r.choice(names) for part, names in moves.items() if names and r.random() < 0.8})
        following, outcome = step(state, action)
        if following.end:
            return
        if not outcome.rejected:
            yield state, action, following, outcome
        if not fails_on_voltage(outcome) or (outcome.losses_mw is not None and r.random() < 0.1):
            state = following


def secure_walk(case, seed, count):
    """The same with the case's own ramps and ratings, from states that keep the AC limits, a few orders at a time."""
    quick = [x.replace(cranking_minutes=2 * (at % 3), min_mw=0) for at, x in enumerate(case.generators)]
    operators = 1 + len(case.buses) // 60
    r, state = random.Random(seed), initial_state(case.replace(generators=quick, max_steps=5000, operators=operators))
    for _ in range(count):
        moves = legal_moves(state, network_only=True)
        action = Action(**{part: r.sample(x, min(r.randint(0, operators), len(x))) for part, x in moves.items()})
        following, outcome = step(state, action)
        if following.end:
            return
        if not outcome.rejected and following.lines_on:
            yield state, action, following, outcome
        if not fails_on_voltage(outcome) and "losses" not in outcome.violations:
            state = following


def fails_on_voltage(outcome):
    """At the step's end."""
    return bool({"voltage", "reactive", "no solution", "overload"} & set(outcome.violations))


def switched_in(state):
    return {"line": state.lines_on, "load": state.loads_on}
