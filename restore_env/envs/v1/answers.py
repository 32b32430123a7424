"""A scenario's remembered simulations, carried from the episode that leaves it to the next that draws it.

On `ieee9-storage` that halves the simulations of random shielded play. Answers are exact, so no result changes.
"""

from restore_env._compiling.jit import Array
from restore_env._play.compiled_case import CompiledCase

_KEY = "answers"
_MOST_KEPT = 1024
"""Which is 32 MiB for the default pool."""


def keep_answers(scenario: CompiledCase, memo: Array) -> None:
    """As a copy, since another thread may be playing the same scenario."""
    scenario.prepared[_KEY] = memo[memo["key"] != 0][:_MOST_KEPT].copy()


def recall_answers(scenario: CompiledCase, memo: Array) -> None:
    memo["key"] = 0
    if (kept := scenario.prepared.get(_KEY)) is not None:
        memo[kept["key"] % len(memo)] = kept
