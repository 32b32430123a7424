"""What decides: the paper's MILPs, search, RL agents and the baselines, and a bound on them all.

The names in `__all__` are the public interface. Each is imported when first used, so that Pyomo and
torch are loaded only by those who need them.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from planners.baselines import Greedy, Random
    from planners.bound.proof import Bound, lower_bound
    from planners.imitation import demonstrations
    from planners.milp.optimal import Optimal
    from planners.milp.rolling import Rolling
    from planners.milp.secure import RollingSecure
    from planners.milp.whole import FivePercent, Unconstrained
    from planners.policy import Policy
    from planners.registry import make_planner
    from planners.rl.agent import Agent
    from planners.search.planner import Search

__all__ = [
    "Agent",
    "Bound",
    "FivePercent",
    "Greedy",
    "Optimal",
    "Policy",
    "Random",
    "Rolling",
    "RollingSecure",
    "Search",
    "Unconstrained",
    "demonstrations",
    "lower_bound",
    "make_planner",
]

_HOMES = {
    "Agent": "rl.agent",
    "Bound": "bound.proof",
    "FivePercent": "milp.whole",
    "Greedy": "baselines",
    "Optimal": "milp.optimal",
    "Policy": "policy",
    "Random": "baselines",
    "Rolling": "milp.rolling",
    "RollingSecure": "milp.secure",
    "Search": "search.planner",
    "Unconstrained": "milp.whole",
    "demonstrations": "imitation",
    "lower_bound": "bound.proof",
    "make_planner": "registry",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'planners' has no attribute {name!r}")
    return getattr(importlib.import_module(f"planners.{_HOMES[name]}"), name)
