"""The module names that pickles of earlier releases refer to."""

import sys

from planners import baselines, whole_plans
from restore_env.compiled import standstill


def register_old_modules() -> None:
    moved = {"floors": baselines, "ahead": whole_plans, "lookahead": standstill}
    vars(sys.modules["planners"]).update(moved)
    sys.modules.update({f"planners.{name}": module for name, module in moved.items()})
