"""A whole plan through ANDES, and the table of its steps."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

from experiments.results import Check, Result
from experiments.terminal import Table, progress
from experiments.validation.island import check_step
from experiments.words import hertz
from restore_env.compiled import cores
from restore_env.files import save_document
from restore_env.toolkit import SWITCHING_PARTS

_STEPS_WORTH_PROCESSES = 6


def validate(result: Result) -> Result:
    """`result` with a check for each step. Steps are independent, so they run side by side."""
    steps = [(before, after, planned.outcome) for before, planned, after in result.states()]
    # A wait that leaves every output as it was is the same island as the wait before it.
    quiet = [
        not (o.disturbance_mw or o.violations)
        and (b.output_mw, b.storage_mw, b.lines_on, b.loads_on) == (a.output_mw, a.storage_mw, a.lines_on, a.loads_on)
        for b, a, o in steps
    ]
    fresh = [at for at in range(len(steps)) if not (at and quiet[at] and quiet[at - 1])]
    with progress(f"{result.name} in ANDES, step", len(fresh)) as status:
        found = {0: check_step(*steps[0])}  # here, so that ANDES generates its code once
        pool = None
        if len(fresh) > _STEPS_WORTH_PROCESSES and cores() > 1:
            pool = ProcessPoolExecutor(min(cores(), 8), multiprocessing.get_context("spawn"))
        try:
            columns = [[steps[at][part] for at in fresh[1:]] for part in range(3)]
            for at, check in zip(fresh[1:], (pool.map if pool else map)(check_step, *columns), strict=True):
                found[at], status.done = check, len(found) + 1
        finally:
            if pool:
                pool.shutdown(cancel_futures=True)
    checks: list[Check] = []
    for at in range(len(steps)):
        checks.append(found.get(at) or checks[-1])
    return replace(result, checks=tuple(checks))


def save_validated(result: Result, path: Path) -> Result:
    result = validate(result)
    save_document(result.document(), path)
    return result


def validation_table(result: Result) -> Table:
    """A row for each step in which something moved or failed."""
    rows = []
    for planned, check in zip(result.plan.steps, result.checks, strict=True):
        if check.status in ("power flow only", "nothing is live"):
            continue
        orders = ", ".join(name for part in SWITCHING_PARTS for name in planned.action.names(part)) or "-"
        ours, figures = planned.outcome.nadir_hz, ["-", "-", check.status]
        if check.nadir_hz is not None:
            voltages = f"{check.voltage_min_pu:.3f}-{check.voltage_max_pu:.3f}"
            figures = [f"{1000 * (check.nadir_hz - ours):+.0f}", voltages, "secure" if check.secure else "insecure"]
        rows.append([str(planned.step), orders, hertz(check.nadir_hz), hertz(ours), *figures])
    header = ["step", "switched", "ANDES nadir Hz", "ASF nadir Hz", "difference mHz", "voltage pu", "in ANDES"]
    return Table(header, rows, labels=2)
