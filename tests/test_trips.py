"""What one trip does: its frequency, the blocks that are shed, and whether the island survives."""

import random

import pytest
from builders import GAS, after, battery, chain, former, mixed_case, random_case, sources_case, unit
from trip_oracle import reference_trip

from planners import Greedy
from restore_env import Action, InputError, Line, Load, Relay, initial_state, load_case, play, step
from restore_env.compiled import course_of, tried_trip
from restore_env.toolkit import exposure, try_trip


def table_state(lost_mw, stages_mw):
    """ieee9's G1 at 50 MW and G2 at 60 MW, beside a third unit. The last blocks are what the stages shed."""
    one, two, _ = load_case("ieee9").generators
    first = {"bus": "1", "black_start": True, "min_mw": 0, "ramp_mw_per_minute": 100}
    units = [one.replace(**first), two.replace(**first), unit("G3", 1, black_start=True)]
    whole_mw = 110 + lost_mw
    sizes = [whole_mw - sum(stages_mw), *stages_mw[::-1]]
    loads = [(f"D{at}", 1, mw) for at, mw in enumerate(sizes)]
    relays = [Relay(hz=hz, share=mw / whole_mw) for hz, mw in zip((-1.2, -1.6), stages_mw, strict=False)]
    case = chain(2, loads).replace(generators=units, relays=relays)
    picks = [{"load": name} for name, _, _ in loads]
    return after(case, *picks, {"dispatch_mw": {"G1": 50, "G2": 60, "G3": lost_mw}})[0]


@pytest.mark.parametrize(
    ("lost_mw", "stages_mw", "fired", "nadir_hz"),
    [(25, [], 0, -3.0164), (25, [12, 15], 1, -1.5139), (25, [6, 8], 2, -1.6477), (36, [12, 15], 2, -1.7067)],
)
def test_the_contracts_values(lost_mw, stages_mw, fired, nadir_hz):
    event = try_trip(table_state(lost_mw, stages_mw), "G3")
    assert (event.lost_mw, event.shed_mw) == pytest.approx((lost_mw, sum(stages_mw[:fired])))
    assert event.nadir_hz == pytest.approx(nadir_hz, abs=0.002)
    assert event.blackout == (not stages_mw)


def random_trips():
    """States along greedy plans in which something is left to hold the frequency, with one of their units."""
    for seed in range(10_000):
        r, case = random.Random(seed), (random_case, mixed_case, sources_case)[seed % 3](seed)
        relays = [Relay(hz=-0.5 - 0.3 * stage, share=r.uniform(0.03, 0.3)) for stage in range(r.randint(0, 5))]
        lines = [line.replace(rating_mw=None) for line in case.lines]
        case = case.replace(lines=lines, relays=relays, relay_delay_s=r.choice([0.05, 0.2, 0.2, 1]))
        states = [state for *_, state in course_of(case, play(case, Greedy())) if state.end in (None, "completed")]
        pairs = [
            (state, name)
            for state in states
            for name, mw in state.output_mw.items()
            if mw > 0.1 and len(set(state.island_of.values())) == 1 and try_trip(state, name).nadir_hz > -20
        ]
        yield from r.sample(pairs, min(len(pairs), 2))


def test_large_samples_of_random_trips_agree_with_scipy():
    dark = shedding = 0
    for _, (state, name) in zip(range(200), random_trips(), strict=False):
        event, (nadir_hz, shed, blackout) = try_trip(state, name), reference_trip(state, name)
        assert event.nadir_hz == pytest.approx(nadir_hz, abs=0.002), (state, name)
        assert (event.shed, event.blackout) == (shed, blackout), (state, name)
        dark, shedding = dark + blackout, shedding + (bool(shed) and not blackout)
    assert 20 < dark < 180
    assert shedding > 20


def pair(loads, second=None, **changes):
    """Two quick units on buses 1 and 2, tied, with every block on but the last."""
    quick = {"governor": GAS, "rating_mva": 400}
    other = unit("G2", 2, black_start=True, **quick | (second or {}))
    case = chain(2, [*loads, ("spare", 1, 1)], [other], black_start=quick, **changes)
    return after(case, {"line": "1-2"}, *({"load": name} for name, _, _ in loads))[0]


def test_of_one_steps_blocks_the_last_in_the_case_goes_first():
    case = pair([("A", 1, 9), ("B", 1, 9), ("C", 1, 9)], relays=[Relay(hz=-0.01, share=0.5)], operators=2).case
    state, _ = after(case, {"line": "1-2", "load": "C"}, {"load": ["B", "A"]})
    assert try_trip(state, "G2").shed == ("B", "A")


def test_more_is_shed_for_capacity_and_for_a_rating_and_minimum_outputs_mean_a_blackout():
    blocks = [(name, 1, 5) for name in "ABCD"]
    assert try_trip(pair(blocks), "G1").shed == ()
    assert try_trip(pair(blocks, rating_mw=12), "G1").shed == ("D", "C")
    damped = {"load_damping": 100, "nadir_limit_hz": -5}  # so that the frequency settles at full output
    assert try_trip(pair(blocks, {"max_mw": 16}, **damped), "G1").shed == ("D",)
    relays = [Relay(hz=-0.01, share=0.7)]
    assert not try_trip(pair(blocks, relays=relays), "G1").blackout
    floored = pair(blocks, relays=relays).case.replace_element("G2", black_start=False, min_mw=8)
    state, _ = after(
        floored, {"line": "1-2", "load": "A"}, {"load": "B", "generator": "G2"}, {"load": "C"}, {"load": "D"}
    )
    assert try_trip(state, "G1").blackout


def test_more_is_shed_for_the_voltage():
    line = Line(name="1-2", from_bus=1, to_bus=2, reactance_pu=0.8)
    case = pair([], lines=[line], voltage_min_pu=0.9, voltage_max_pu=1.1).case
    case = case.replace(loads=[*(Load(name=name, bus=1, mw=4, mvar=6) for name in "ABCD"), case.loads[0]])
    state, _ = after(case, {"line": "1-2"}, *({"load": name} for name in "ABCD"))
    event, left, _ = tried_trip(state, 0)
    # 12 Mvar take 0.8 pu of reactance from 1.05 to 0.95 pu, and 18 Mvar to 0.87.
    assert (event.shed, event.blackout) == (("D", "C"), False)
    assert min(left.voltage_pu.values()) >= 0.9


def test_an_island_needs_a_governor_or_a_forming_battery():
    for storage, dark in ((battery(1), True), (former(1), False)):
        state, _ = after(chain(2, [("A", 1, 3)], storage=[storage]), {"storage": "S"}, {"load": "A"})
        event = try_trip(state, "G1")
        assert (event.blackout, event.nadir_hz == -60) == (dark, dark)


def test_exposure_is_of_each_islands_largest_source_in_any_case_and_changes_nothing():
    case = chain(3, [("A", 1, 5), ("B", 3, 2)], [unit("G2", 3, black_start=True)], storage=[former(3)])
    state, _ = after(case, {"load": "A", "storage": "S"}, {"load": "B", "storage_mw": {"S": 1.5}})
    following = step(state, Action(line="1-2"))
    found = {island: (x.generator, x.lost_mw, x.blackout) for island, x in exposure(state).items()}
    assert found == {"G1": ("G1", 5, True), "G2": ("S", 1.5, False)}
    assert step(state, Action(line="1-2")) == following


@pytest.mark.parametrize(("name", "words"), [("G9", "has no unit 'G9'"), ("G2", "G2 is not running after step 0")])
def test_only_a_running_unit_can_trip(name, words):
    with pytest.raises(InputError, match=words):
        try_trip(initial_state("ieee9"), name)
