"""Which of a PyPSA network's buses are its AC grid, and which stand for the distribution grid behind one of those."""

import re
from collections import defaultdict
from typing import Any

from restore_env._importing.formats.libraries.calling import one_line
from restore_env._importing.formats.libraries.fuels import plain_words
from restore_env._importing.notes import Notes

_ELECTRIC = re.compile(r"(ac|hvac|el|elec|electric\w*|power|grid|strom|e?hv|(extra )?high voltage)( (ac|grid|bus))?")
_DISTRIBUTION = re.compile(r"((low|medium) voltage|lv|mv)( (ac|grid|bus))?|(electricity )?distribution( grid)?")
_DIRECT = re.compile(r"\b(dc|hvdc)\b")
_OTHER_ENERGY = re.compile(r"\b(heat\w*|cool\w*|gas|h2|hydrogen|co2|oil|water|steam)\b")


def is_direct_current(carrier: str) -> bool:
    return bool(_DIRECT.search(plain_words(carrier)))


def find_homes(network: Any, notes: Notes) -> dict[str, str]:
    """For each bus that takes AC power, the bus of the grid that stands for it. That is itself for one of the grid."""
    carriers = {bus: plain_words(carrier) for bus, carrier in network.buses.carrier.fillna("").items()}
    on_lines = {bus for table in (network.lines, network.transformers) for bus in (*table.bus0, *table.bus1)}
    wired = {
        bus
        for bus in on_lines & carriers.keys()
        if not (_DIRECT.search(carriers[bus]) or _OTHER_ENERGY.search(carriers[bus]))
    }
    of_grid = {"ac", ""} | {carriers[bus] for bus in wired if not _DISTRIBUTION.fullmatch(carriers[bus])}
    homes = {bus: bus for bus, carrier in carriers.items() if bus in wired or carrier in of_grid}
    homes |= _behind_links(network, carriers, homes, notes)
    homes |= {bus: bus for bus, carrier in carriers.items() if bus not in homes and _ELECTRIC.fullmatch(carrier)}
    own = {network.buses.carrier[bus] for bus, home in homes.items() if bus == home and carriers[bus] not in ("ac", "")}
    if own:
        notes.add("Buses of these carriers count as AC", *sorted(map(one_line, own)))
    return homes


def _behind_links(network: Any, carriers: dict[str, str], grid: dict[str, str], notes: Notes) -> dict[str, str]:
    """A bus that several links feed goes to the largest of those nearest to the grid."""
    links = network.links[network.links.active]
    feeders = defaultdict(list)
    for link in links.sort_values("p_nom", ascending=False, kind="stable").to_dict("records"):
        for near, far in ((link["bus0"], link["bus1"]), (link["bus1"], link["bus0"])):
            carrier = carriers.get(far, "")
            named = _DISTRIBUTION.fullmatch(carrier) or _ELECTRIC.fullmatch(carrier)
            by_link = _DISTRIBUTION.fullmatch(plain_words(link["carrier"])) and far == link["bus1"]
            if far in carriers and far not in grid and (named or (by_link and not _OTHER_ENERGY.search(carrier))):
                feeders[far].append(near)
    homes: dict[str, str] = {}
    while reached := {
        far: near
        for far, own in feeders.items()
        if far not in homes
        for near in reversed(own)
        if near in grid or near in homes
    }:
        homes |= {far: homes.get(near, near) for far, near in reached.items()}
    for far, home in homes.items():
        notes.add(
            "All that is on a distribution bus is put on the bus that a link feeds it from",
            f"{one_line(far)} on {one_line(home)}",
        )
    return homes
