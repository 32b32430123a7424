"""Several islands and operators in a window. Which island a bus joins is left to the lines that are chosen."""

from collections import defaultdict
from collections.abc import Callable, Mapping

from planners.milp.model import Expression, Model, Rows, is_zero
from restore_env import Case, InputError, Line


def unmodelled(case: Case) -> list[str]:
    """What only `rolling-secure` has a model of."""
    features = {
        "several islands": len({unit.bus for unit in case.generators if unit.black_start}) > 1,
        "a grid-forming battery": any(battery.grid_forming for battery in case.storage),
        "a black-start source that comes late": any(unit.live_from_minutes for unit in case.generators),
        "several operators": case.operators > 1,
    }
    return [name for name, there in features.items() if there]


def refuse_unmodelled(case: Case, planner: str) -> None:
    if found := unmodelled(case):
        raise InputError(
            f"{case.name} has {' and '.join(found)}, which {planner} does not model. "
            "Plan with rolling-secure, search or greedy."
        )


def one_way_in(m: Model) -> Rows:
    """A dead bus is reached by one line. That keeps two islands from meeting there."""
    at_bus = defaultdict(list)
    for line in m.horizon.lines if m.horizon.several_islands and m.case.operators > 1 else ():
        for bus in (line.from_bus, line.to_bus):
            at_bus[bus].append(m.lines[line.name])
    for bus, lines in at_bus.items():
        for t in m.horizon.steps if bus not in m.state.live_buses and len(lines) > 1 else ():
            yield sum(on.rise[t] for on in lines) <= 1 + (len(lines) - 1) * m.bus_live(bus, t - 1)


def carried(m: Model, given: Mapping[str, Expression], most: float, closed: Callable[[Line], Expression]) -> Rows:
    """What each bus gives adds up to 0 in every part that closed lines join. An island of the state is one node."""
    node = {bus: ("island", island) for bus, island in m.state.island_of.items()}
    net: dict[object, Expression] = defaultdict(float)
    for bus, own in given.items():
        net[node.get(bus, bus)] += own
    for line in m.horizon.lines:
        one, other = (node.get(bus, bus) for bus in (line.from_bus, line.to_bus))
        if one != other and not is_zero(on := closed(line)):
            flow = m.variable(-most, most)
            net[one], net[other] = net[one] - flow, net[other] + flow
            yield from (sign * flow <= most * on for sign in (1, -1))
    yield from (abs(balance) < 1e-6 if isinstance(balance, float) else balance == 0 for balance in net.values())


def island_balance(m: Model) -> Rows:
    """Each island balances by itself."""
    most = sum(x.max_mw for x in m.horizon.all_units) + sum(x.max_mw for x in m.horizon.all_storage)
    for t in m.horizon.steps if m.horizon.several_islands else ():
        yield from carried(m, m.given_mw(t), most, lambda line, t=t: m.line_on(line, t))  # type: ignore[misc]
