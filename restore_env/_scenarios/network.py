"""A synthetic network: buses in a plane, joined by the shortest tree and some short further lines."""

import math
import random

import numpy as np

from restore_env.case.elements import Line


def draw_lines(stream: random.Random, buses: int, load_mw: float, charging: float) -> list[Line]:
    """Impedances follow length, and are scaled so that angles and charging suit `load_mw` on a base of 100 MVA."""
    stretch = 1 + 2 * stream.random() ** 2
    points = np.array([(stretch * stream.random(), stream.random()) for _ in range(buses)])
    lengths = np.linalg.norm(points[:, None] - points, axis=2)
    ends, nearest, distance = [], np.zeros(buses, int), lengths[0].copy()
    joined = np.arange(buses) == 0
    for _ in range(buses - 1):
        bus = int(np.where(joined, np.inf, distance).argmin())
        ends.append((min(bus, int(nearest[bus])), max(bus, int(nearest[bus]))))
        joined[bus], nearest, distance = (
            True,
            np.where(lengths[bus] < distance, bus, nearest),
            np.minimum(lengths[bus], distance),
        )
    neighbours = np.argsort(lengths, axis=1, kind="stable")[:, 1:6]
    for _ in range(round(buses * (0.1 + 0.55 * stream.random()))):
        bus = int(stream.random() * buses)
        others = [
            x for x in neighbours[bus].tolist() if (min(bus, x), max(bus, x)) not in ends or stream.random() < 0.04
        ]
        ends += [(min(bus, other), max(bus, other)) for other in others[:1]]
    usual, per_bus_pu, lines = np.mean([lengths[pair] for pair in ends]), load_mw / buses / 100, []
    for at, (one, other) in enumerate(ends):
        length = 0.3 + 0.7 * lengths[one, other] / usual
        reactance = 0.02 * length / per_bus_pu / math.sqrt(1 + buses / 30)
        twins = ends[:at].count((one, other))
        lines.append(
            Line(
                name=f"{one + 1}-{other + 1}" + f"#{twins + 1}" * bool(twins),
                from_bus=str(one + 1),
                to_bus=str(other + 1),
                reactance_pu=round(reactance, 6),
                resistance_pu=round(reactance / 8, 6),
                charging_pu=round(charging * length * per_bus_pu, 6),
            )
        )
    return lines


def rated(
    stream: random.Random, lines: list[Line], given_mw: list[float], least_mw: float, margin: float
) -> list[Line]:
    """Ratings of `margin` to twice that times what each line carries in the restored grid, and at least `least_mw`."""
    eye = np.eye(len(given_mw))
    leaving = np.array([eye[int(x.from_bus) - 1] - eye[int(x.to_bus) - 1] for x in lines])[:, 1:]
    per_angle = leaving / [[line.reactance_pu] for line in lines]
    flows = per_angle @ np.linalg.solve(leaving.T @ per_angle, given_mw[1:])
    pairs = zip(lines, np.abs(flows).tolist(), strict=True)
    return [
        line.replace(rating_mw=math.ceil(max((margin + margin * stream.random()) * mw, least_mw))) for line, mw in pairs
    ]
