"""Synthetic cases for the tests."""

import os
import random
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from restore_env import (
    Action,
    Case,
    GasGovernor,
    Generator,
    Governor,
    HydroGovernor,
    Line,
    Load,
    PidGovernor,
    Relay,
    Storage,
    generate_case,
    initial_state,
    load_case,
    replay,
    step,
)

ROOT = Path(__file__).parent.parent
FIXTURES = Path(__file__).parent / "fixtures"
FAULTS = FIXTURES / "faults"
GRIDS = ROOT.parent / "shared" / "grids"
MORE_GRIDS = GRIDS.parent / "more-grids"
needs_grids = pytest.mark.skipif(not GRIDS.is_dir(), reason="the real grid files are not here")
BROWSER = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
needs_browser = pytest.mark.skipif(not BROWSER, reason="install chromium, or set CHROMIUM to its path")

SLOW = load_case("ieee9").generators[0].governor
REHEAT = Governor(k=25, t1=0, t2=0, t3=0.1, uo=0.1, uc=-0.1, t4=0.3, t5=5, t6=0.5, t7=0, k1=0.2, k3=0.3, k5=0.5, k7=0)

HYDRO = HydroGovernor(r=0.05, rt=0.4, tr=5, tf=0.05, tg=0.5, velm=0.2, tw=1, at=1.2, dturb=0.2, qnl=0.08)
GAS = GasGovernor(r=0.05, t1=0.4, t2=0.1, t3=3, at=1, kt=2, dturb=0)
PID = PidGovernor(
    r=0.04, tpelec=1, maxerr=0.05, minerr=-0.05, kpgov=10, kigov=2, kdgov=0, tdgov=1, tact=0.5, kturb=1.5, tb=0.1, tc=0,
    ropen=0.1, rclose=-0.1,
)  # fmt: skip


def run(*arguments, cwd=None):
    """The command line, in a process of its own."""
    return subprocess.run(command(*arguments), capture_output=True, text=True, cwd=cwd, timeout=500)


def command(*arguments):
    return [sys.executable, "-P", "-c", "from experiments.cli import main; main()", *map(str, arguments)]


def unit(name, bus, **changes):
    usual = {"max_mw": 200, "ramp_mw_per_minute": 50, "inertia_s": 5, "governor": SLOW}
    return Generator(name=name, bus=bus, **usual | changes)


def battery(bus, **changes):
    usual = {"name": "S", "max_mw": 10, "capacity_mwh": 50, "initial_mwh": 20, "time_constant_s": 1}
    return Storage(bus=bus, **usual | changes)


def former(bus, **changes):
    return battery(bus, **{"grid_forming": True} | changes)


def plant(name, bus, **changes):
    return Generator(name=name, bus=bus, **{"max_mw": 50, "ramp_mw_per_minute": 50} | changes)


def chain(buses=3, loads=(), units=(), rating_mw=None, black_start=None, **changes):
    """Buses 1, 2, ... in a row, with the black-start unit G1 at the first. Loads are (name, bus, MW)."""
    lines = [
        Line(name=f"{bus}-{bus + 1}", from_bus=bus, to_bus=bus + 1, reactance_pu=0.1, rating_mw=rating_mw)
        for bus in range(1, buses)
    ]
    usual = {
        "name": "chain",
        "frequency_hz": 60,
        "step_minutes": 2,
        "max_steps": 20,
        "nadir_limit_hz": -1,
        "lines": lines,
    }
    return Case(
        buses=list(range(1, buses + 1)),
        loads=[Load(name=name, bus=bus, mw=mw) for name, bus, mw in loads],
        generators=[unit("G1", 1, black_start=True, **black_start or {}), *units],
        **usual | changes,
    )


def after(case, *actions):
    """The state and the last outcome after some actions, given as dicts."""
    state, outcome = initial_state(case), None
    for action in actions:
        state, outcome = step(state, Action(**action))
    return state, outcome


def random_governor(r):
    def lag(most):
        return r.choice([0, r.uniform(0.05, most)])

    shares = [r.random() for _ in range(4)]
    rate, t1 = r.choice([r.uniform(0.002, 0.01), r.uniform(0.05, 0.5)]), lag(4)
    return Governor(
        k=r.uniform(10, 25),
        t1=t1,
        t2=r.uniform(0, 2) * t1,
        t3=r.uniform(0.05, 0.4),
        uo=rate,
        uc=-rate * r.uniform(0.8, 2),
        t4=lag(0.4),
        t5=lag(r.choice([0.3, 6])),
        t6=lag(0.5),
        t7=lag(0.3),
        **{key: share / sum(shares) for key, share in zip(("k1", "k3", "k5", "k7"), shares, strict=True)},
    )


def any_governor(r):
    """Of any model, with each figure of the usual one changed by up to half, and some lags left out."""
    usual = r.choice([HYDRO, HYDRO, GAS, PID, None])
    if usual is None:
        return random_governor(r)
    keys = {key: value * r.uniform(0.6, 1.5) for key, value in usual.model_dump(exclude={"model"}).items()}
    keys |= {key: 0 for key in ("tg", "t2", "t3", "tpelec") if key in keys and r.random() < 0.15}
    if usual is PID and r.random() < 0.4:
        keys |= {"kdgov": r.uniform(0, 3), "tc": r.uniform(0, 0.1)}
    return usual.replace(**keys | {"at": r.uniform(1, 1.3)} if "at" in keys else keys)


def mixed_case(seed, **options):
    """`random_case` with any governors, cold load, start windows and a delay of the references."""
    case, r = random_case(seed, **options), random.Random(f"mixed {seed}")
    steps = 2 if options.get("tiny") else 8

    def window():
        hot = {"hot_until_minutes": 2 * r.randint(1, steps), "cold_cranking_minutes": 2 * r.randint(2, steps + 1)}
        return r.choice([{}, hot]) | {"earliest_minutes": r.choice([0, 2 * r.randint(1, steps)])}

    units = [x.replace(governor=any_governor(r), **{} if x.black_start else window()) for x in case.generators]
    loads = [x.replace(cold_factor=r.choice([1, r.uniform(1.2, 2)]), cold_minutes=r.uniform(4, 30)) for x in case.loads]
    return case.replace(generators=units, loads=loads, reference_delay_s=r.choice([0, 0, 10]))


def random_case(seed, *, tiny=False, batteries=True):
    """Governors slow and fast, 50 Hz, lossy batteries, ratings, zenith limits and minimum outputs."""
    r = random.Random(seed)
    count = r.randint(2, 3) if tiny else r.randint(3, 7)
    ends = [(r.randint(1, bus - 1), bus) for bus in range(2, count + 1)]
    ends += [r.sample(range(1, count + 1), 2) for _ in range(r.randint(0, 1 if tiny else 2))]
    ratings = [r.choice([None, r.uniform(5, 14) if tiny else r.uniform(15, 80)]) for _ in ends]
    lines = [
        Line(name=f"L{at}", from_bus=a, to_bus=b, reactance_pu=r.uniform(0.05, 0.3), rating_mw=rating)
        for at, ((a, b), rating) in enumerate(zip(ends, ratings, strict=True))
    ]
    loads = [
        Load(
            name=f"D{at}",
            bus=r.randint(1, count),
            mw=round(r.uniform(2, 11), 1),
            weight=r.choice([None, r.uniform(0.2, 5)]),
        )
        for at in range(r.randint(2, 3) if tiny else r.randint(4, 12))
    ]

    def machine():
        governor = SLOW if tiny else r.choice([SLOW, SLOW, REHEAT, random_governor(r)])
        return {"inertia_s": r.uniform(3, 7), "governor": governor}

    units = [
        unit("G1", 1, black_start=True, max_mw=r.uniform(150, 260), ramp_mw_per_minute=r.uniform(4, 20), **machine())
    ]
    for at in range(1 if tiny else r.randint(0, 3)):
        startup = {"cranking_mw": r.uniform(1, 7), "cranking_minutes": r.choice([0, 2] if tiny else [0, 4, 9, 14])}
        sizes = {
            "max_mw": r.uniform(60, 200),
            "min_mw": r.choice([0, r.uniform(3, 14)]),
            "ramp_mw_per_minute": r.uniform(3, 8),
        }
        units.append(unit(f"G{at + 2}", r.randint(1, count), **startup, **sizes, **machine()))
    storage = []
    for at in range(r.randint(0, 1 if tiny else 2) * batteries):
        capacity = r.choice([0.3, 1.5, 20])
        storage.append(
            battery(
                r.randint(1, count),
                name=f"S{at}",
                max_mw=r.uniform(3, 10),
                capacity_mwh=capacity,
                initial_mwh=capacity * r.random(),
                converter_efficiency=r.uniform(0.85, 1),
                storage_efficiency=r.uniform(0.8, 1),
                time_constant_s=r.choice([0, 0.5, 1]),
                ramp_mw_per_minute=r.choice([None, r.uniform(1, 4)]),
            )
        )
    return Case(
        name=f"random-{seed}",
        frequency_hz=r.choice([50, 60]),
        step_minutes=2,
        max_steps=6 if tiny else 50,
        nadir_limit_hz=-r.uniform(0.7, 1.2),
        zenith_limit_hz=None if tiny else r.choice([None, r.uniform(0.4, 1)]),
        load_damping=r.choice([0, 0, 1.5]),
        buses=list(range(1, count + 1)),
        lines=lines,
        loads=loads,
        generators=units,
        storage=storage,
    )


def sources_case(seed, *, tiny=False):
    """`random_case` with forming batteries that may lead it, a plant, a late source and deadlines."""
    case, r = random_case(seed, tiny=tiny, batteries=not tiny), random.Random(f"sources {seed}")
    minutes, units, leads = 2 * case.max_steps, list(case.generators), r.random() < 0.5
    capacity = r.choice([0.6, 3] if tiny else [4, 15, 60])
    sizes = {"max_mw": r.uniform(8, 25), "capacity_mwh": capacity, "initial_mwh": capacity * r.uniform(0.4, 1)}
    own = former(r.choice(case.buses), name="F", black_start=leads, droop=r.uniform(0.01, 0.04), **sizes)
    own = own.replace(converter_efficiency=r.choice([1, 0.95]), inertia_s=r.uniform(0.5, 3))
    if leads and r.random() < 0.6:
        units[0] = units[0].replace(black_start=False, cranking_mw=r.uniform(1, 6), cranking_minutes=2 if tiny else 12)
    elif r.random() < 0.6:
        units[0] = units[0].replace(live_from_minutes=r.uniform(0, minutes / 4))
    points = [(minutes * at / 3, r.random()) for at in range(r.choice([0, 4]))]
    wind = plant("W", r.choice(case.buses), max_mw=r.uniform(5, 40), min_mw=r.choice([0, 2]), available=points)
    units = [units[0], r.choice([wind, units[1]])] if tiny else [*units, wind]
    loads = [x.replace(deadline_minutes=r.choice([None, None, r.uniform(0.2, 0.8) * minutes])) for x in case.loads]
    changes = {"strength_ratio": r.choice([0, 1]), "reference_delay_s": r.choice([0, 0, 6])}
    return case.replace(generators=units, storage=[*case.storage, own], loads=loads, **changes)


def rated_mesh(seed, buses, units=0):
    """Blocks of 20 MW on a mesh whose ratings only just carry the whole load with every line closed."""
    r = random.Random(seed)
    ends = [(r.randint(max(1, bus - 3), bus - 1), bus) for bus in range(2, buses + 1)]
    while len(ends) < 1.9 * buses:
        pair = tuple(sorted(r.sample(range(1, buses + 1), 2)))
        ends += [pair] * (pair not in ends)
    reactances = [r.choice([0.01, 0.05, 0.2]) for _ in ends]
    demand = {bus: r.choice([20, 40]) for bus in range(2, buses + 1) if r.random() < 0.55}
    sizes = {1: 1500} | dict.fromkeys(r.sample(range(2, buses + 1), units), 300)
    share = sum(demand.values()) / sum(sizes.values())
    injections = [share * sizes.get(bus, 0) - demand.get(bus, 0) for bus in range(2, buses + 1)]
    incidence = np.array([[(bus == a) - (bus == b) for bus in range(2, buses + 1)] for a, b in ends])
    per_angle = incidence / np.array(reactances)[:, None]
    flows = per_angle @ np.linalg.solve(incidence.T @ per_angle, injections)
    lines = [
        Line(name=f"{a}-{b}", from_bus=a, to_bus=b, reactance_pu=x, rating_mw=round(1.1 * abs(mw) + 2.5))
        for (a, b), x, mw in zip(ends, reactances, flows, strict=True)
    ]
    loads = [(f"{bus}{letter}", bus, 20) for bus, mw in demand.items() for letter in "AB"[: mw // 20]]
    others = [unit(f"G{bus}", bus, max_mw=300, cranking_mw=2, cranking_minutes=10) for bus in list(sizes)[1:]]
    starter = {"max_mw": 1500, "ramp_mw_per_minute": 75}
    return chain(buses, loads, others, black_start=starter, lines=lines, max_steps=len(lines) + len(loads) + 30)


def totals(case):
    """The load in MW, each unit's capacity, and the number of lines."""
    return round(sum(x.mw for x in case.loads), 6), {x.name: x.max_mw for x in case.generators}, len(case.lines)


def changed(folder, source, old, new, name=None):
    """A copy of a text file in `folder`, with one passage replaced."""
    text = source.read_text()
    assert old in text
    (folder / (name or source.name)).write_text(text.replace(old, new))
    return folder / (name or source.name)


def risky_case(seed):
    """A random case of any kind with high odds, relays and time to begin again. One in five has islands and voltage."""
    r = random.Random(f"risky {seed}")
    makers = random_case, mixed_case, sources_case, random_case, lambda own: generate_case(own, buses=(6, 14))
    case = makers[seed % 5](seed)
    units = [
        x.replace(trips_per_hour=r.choice([0.5, 2]), start_failure=r.choice([0, 0.4]) * (not x.black_start))
        for x in case.generators
    ]
    relays = [Relay(hz=-1.2 - 0.2 * stage, share=r.uniform(0.05, 0.2)) for stage in range(r.randint(0, 5))]
    return case.replace(generators=units, relays=relays, max_steps=80, restart_minutes=r.choice([0, 6, 20]))


def waiting_case(seed):
    """A random case of any kind whose units may wait. They crank in stages, and often find too little load."""
    r = random.Random(f"waiting {seed}")
    makers = random_case, mixed_case, sources_case, mixed_case, lambda own: generate_case(own, buses=(6, 14))
    case = makers[seed % 5](seed)
    load_mw = sum(x.mw for x in case.loads)

    def harder(x):
        least = min(r.uniform(0, 0.6) * load_mw, x.max_mw)
        return x.replace(cranking_stages=r.randint(1, 4), min_mw=least, cranking_mvar=r.uniform(0, 1) * x.cranking_mw)

    units = [x if x.black_start else harder(x) for x in case.generators]
    return case.replace(generators=units, units_may_wait=True, max_steps=min(case.max_steps, 80))


def shed_and_dark():
    """A case and a plan. G2's trip sheds B, and G1's then leaves the island dark."""
    quick = {"governor": GAS, "rating_mva": 400}
    second = unit("G2", 1, black_start=True, trip_after_minutes=6, **quick)
    limits = {"relays": [Relay(hz=-0.01, share=0.3)], "restart_minutes": 6, "max_steps": 9}
    case = chain(2, [("A", 1, 4), ("B", 1, 4)], [second], black_start=quick | {"trip_after_minutes": 8}, **limits)
    return case, replay(case, [Action(load="A"), Action(load="B")])
