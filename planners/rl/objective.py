"""What the learner pays for each step, and the Lagrange multiplier of constrained learning."""

from dataclasses import dataclass

import numpy as np

from planners.rl.episodes import Group
from restore_env.compiled import Array

_STRIKE = 0.002
"""Steps of the whole weight for each choice that the shield refuses, since that takes planning time."""
_ASCENT = 2.0


@dataclass
class Objective:
    """In steps of the whole weight, as the env's reward: `penalty` for an insecure step, `multiplier` for its cost."""

    penalty: float
    multiplier: float | None = None
    """None unless learning is constrained."""

    def charges(self, group: Group) -> Array:
        """By episode and step, as shares of the group's least delay."""
        fines = self.penalty * group.insecure + (self.multiplier or 0.0) * group.costs + _STRIKE * group.strikes
        return (group.regrets + group.whole_weight * fines) / max(group.delays.min(), group.whole_weight)

    def ascend(self, groups: list[Group]) -> None:
        """The constraint is an expected cost of 0, so the multiplier rises for as long as there is any."""
        if self.multiplier is not None:
            self.multiplier += _ASCENT * min(float(np.mean([group.costs.sum(1).mean() for group in groups])), 1.0)
