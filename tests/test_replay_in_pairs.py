"""A replay that uses a second thread gives what one step after another does."""

import os

import pytest

from planners import Greedy, Random
from restore_env import play, replay
from restore_env._play import pairs


@pytest.mark.parametrize(
    ("case", "planner", "trip_hz"), [("rts73", Greedy, None), ("ieee9-storage", Greedy, None), ("ieee9", Random, -2)]
)
def test_every_other_step_is_made_ahead_and_nothing_changes(monkeypatch, case, planner, trip_hz):
    actions = play(case, planner()).actions
    alone, made, step = replay(case, actions, trip_hz=trip_hz), [], pairs.step
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    monkeypatch.setattr("restore_env._play.compiled_case._FEW_KINDS", 0)
    monkeypatch.setattr(pairs, "step", lambda state, action: made.append(state.step) or step(state, action))
    paired = replay(case, actions, trip_hz=trip_hz)
    assert (paired.steps, paired.summary) == (alone.steps, alone.summary)
    assert (alone.summary.end == "collapsed") == bool(trip_hz)
    assert len(made) == len(set(made)) > 0
