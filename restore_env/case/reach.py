"""Which of a case's elements can be restored at all."""

from collections import defaultdict

from restore_env.case.elements import Element, buses_of
from restore_env.case.whole import Case, elements_of, origins_of


def reachable_buses(case: Case) -> set[str]:
    """The buses that lines in service connect to a black-start source."""
    neighbours = defaultdict(list)
    for line in case.lines:
        if line.in_service:
            neighbours[line.from_bus].append(line.to_bus)
            neighbours[line.to_bus].append(line.from_bus)
    queue = [unit.bus for unit in origins_of(case)]
    reached = set(queue)
    while queue:
        fresh = set(neighbours[queue.pop()]) - reached
        reached |= fresh
        queue += fresh
    return reached


def unreachable(case: Case) -> tuple[Element, ...]:
    """The elements that no line can reach. They are left out of the goal and the weighted delay."""
    reached = reachable_buses(case)
    return tuple(item for item in elements_of(case) if reached.isdisjoint(buses_of(item)))


def unreachable_mw(case: Case) -> float:
    """The load that no line can reach, which no plan serves."""
    reached = reachable_buses(case)
    return float(sum(load.mw for load in case.loads if load.bus not in reached))
