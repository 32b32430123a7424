"""An operator who has only the printed switching order, on a grid that PYPOWER's equations solve."""

import itertools
import re
from collections import defaultdict
from html.parser import HTMLParser
from types import SimpleNamespace

import numpy as np
from outside_ac import steps_of
from outside_states import draws_of, gain_of, islands, solve, sources_at_rest
from scipy.optimize import brentq

from experiments.report.plans import write_orders

_SETTING = re.compile(r"Set (voltage of|shunt|tap of|output of) (.+?) at bus .* to ([-+.\d]+)")
_JOINING = re.compile(r"Synchronise (\S+) at bus .*holding ([.\d]+) pu")


class _Page(HTMLParser):
    def __init__(self):
        super().__init__()
        self.lines, self._in_cell = [], False

    def handle_starttag(self, tag, attributes):
        if tag == "tr":
            self.lines.append([])
        if tag in ("td", "th"):
            self.lines[-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("td", "th")

    def handle_data(self, text):
        if self._in_cell:
            self.lines[-1][-1] += text


def printed_rows(result, folder):
    """The rows of the page, by step and then by sheet."""
    page, rows = _Page(), []
    page.feed(write_orders(folder, "test", [result]).read_text())
    for cells in page.lines:
        if len(cells) == 1 and cells[0].startswith("Back to the report"):
            island = cells[0].rpartition(": island ")[2]
        elif len(cells) == 1:
            number, heading = int(re.search(r"step (\d+)", cells[0])[1]), cells[0]
        elif cells[0] != "no.":
            own = dict(zip(("number", "part", "action", "expect", "box"), cells, strict=True))
            rows.append(SimpleNamespace(**own, island=island, step=number, heading=heading))
    return sorted(rows, key=lambda row: row.step)


class Operator:
    """Sets what a row says and nothing else. Governors share all other change by droop."""

    def __init__(self, case):
        self.case, self.setpoints, self.outputs, self.voltages = case, {}, {}, {}
        self.controls = {
            "shunt_mvar": {x.name: min(max(0, x.min_mvar), x.max_mvar) for x in case.shunts},
            "tap_ratio": {},
        }
        self._bus_of = {x.name: x.bus for x in (*case.generators, *case.storage)}

    def obey(self, rows):
        """Returns the sources whose outputs were set."""
        listed = set()
        for row in rows:
            if found := _JOINING.match(row.action):
                self.setpoints[self._bus_of[found[1]]] = float(found[2])
            elif found := _SETTING.match(row.action):
                kind, names, value = found[1], found[2].split(", "), float(found[3])
                if kind == "voltage of":
                    self.setpoints[self._bus_of[names[0]]] = value
                elif kind == "output of":
                    self.outputs |= dict.fromkeys(names, value)
                    listed.update(names)
                else:
                    self.controls["shunt_mvar" if kind == "shunt" else "tap_ratio"][names[0]] = value
        return listed

    def _govern(self, step, closed, draws, listed):
        joined, by_island = islands(self.case, closed), defaultdict(list)
        gains = {x.name: gain_of(self.case, x) for x in (*self.case.generators, *self.case.storage)}
        for x in step.seen.generators:
            if x.name in step.outcome["terminal_pu"]:
                by_island[joined[x.bus]].append(x)
        for first, sources in by_island.items():
            ramping = sum(step.outcome["startup_mw"].get(x.name, 0) for x in sources)
            online = [x for x in sources if x.name in step.outcome["dispatch_mw"]]
            low = np.array([min(getattr(x, "min_mw", -np.inf), x.max_mw) for x in online])
            high, gain = np.array([(x.max_mw, gains[x.name] * (x.name not in listed)) for x in online]).T
            mw = np.array([self.outputs.get(x.name, max(own, 0)) for x, own in zip(online, low, strict=True)])
            needed = sum(draws.get(bus, 0).real for bus in joined.subset(first)) - ramping

            def short(level, mw=mw, gain=gain, low=low, high=high, needed=needed):
                return needed - np.clip(mw + level * gain, low, high).sum()

            level = brentq(short, -9, 9, xtol=1e-14) if short(-9) * short(9) < 0 else np.copysign(9, short(0))
            self.outputs |= dict(zip((x.name for x in online), np.clip(mw + level * gain, low, high), strict=True))

    def look(self, step, closed, draws, listed=()):
        """With the sources of `step`: the lowest and the highest voltage, and the highest loading."""
        self._govern(step, closed, draws, listed)
        units = [x for x in step.seen.generators if x.name in step.outcome["terminal_pu"]]
        outputs = {name: self.outputs[name] for name in step.outcome["dispatch_mw"]}
        sources = sources_at_rest(units, step.outcome, {x.name: self.setpoints[x.bus] for x in units}, outputs)
        # From a poor start Newton's method lands past the nose of the voltage curve, so the higher solution counts.
        solutions = [solve(self.case, closed, self.controls, draws, sources, [own]) for own in (self.voltages, {})]
        assert any(solutions), f"the order leads to a state with no solution, in step {step.number}"
        found = max(filter(None, solutions), key=lambda x: min(map(abs, x.voltages.values())))
        self.voltages = found.voltages
        levels = np.abs(list(found.voltages.values()))
        return levels.min(), levels.max(), found.loading


def follow(case, document, rows):
    """The extremes that the operator meets inside steps, and those at their ends.

    The plan's file tells only what the grid does by itself: what each block and start-up draws, and who is online.
    """
    operator, inside, ends, by_step = Operator(case), [], [], defaultdict(lambda: defaultdict(list))
    for row in rows:
        by_step[row.step][row.part].append(row)
    for last, step in itertools.pairwise(steps_of(case, document)):
        parts, closed = by_step[step.number], step.switched["line"]
        earlier, later = (draws_of(x.seen, x.switched["load"], x.outcome)[1] for x in (last, step))
        listed = operator.obey(parts["set beforehand"])
        if last.number and parts["switch"]:
            inside.append(operator.look(last, last.switched["line"], earlier, listed))
            kept = {x.name: x for x in last.seen.loads if x.name in last.switched["load"]}
            seen = SimpleNamespace(**vars(step.seen) | {"loads": [kept.get(x.name, x) for x in step.seen.loads]})
            loaded = draws_of(seen, step.switched["load"], step.outcome)[1]
            inside += [operator.look(last, closed, draws) for draws in (earlier, loaded)]
        ends.append(operator.look(step, closed, later, operator.obey(parts["then adjust"])))
    return [
        (min(low), max(high), max(loading)) for low, high, loading in (zip(*x, strict=True) for x in (inside, ends))
    ]
