"""The env's plain way to play on, for any number of operators and islands, at a few transitions a step.

Orders are taken from the top of ranked lists while rough budgets last (`choosing`), and the transition function then
says what has to go (`filling`). `passes` plays such steps to the end, and goes back where a start was a mistake.
`single_steps` is the policy for one operator on one island, which tries each candidate in turn.

FROZEN with its own ranking: released scenarios, generated grids, `greedy` and v1's features rest on it. A planner that
can do better hands it `Ranks`, and the choosing of those is the planner's business.
"""

from restore_env._greedy.guide import Guide, Ranks, build_guide, longest_startup, share_before
from restore_env._greedy.passes import Played, missed_deadlines, play_pass

__all__ = [
    "Guide",
    "Played",
    "Ranks",
    "build_guide",
    "longest_startup",
    "missed_deadlines",
    "play_pass",
    "share_before",
]
