"""A trained agent as a planner."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from planners.extras import require_extra
from planners.policy import Policy, misfit
from planners.rl.agent_file import GENERAL, GeneralRecipe, Recipe, read_archive
from restore_env import Action, Case, InputError, State
from restore_env.compiled import Array, CompiledCase, Shape
from restore_env.files import PathLike, format_of, naming

if TYPE_CHECKING:
    from planners.rl.general.playing import GeneralPolicy

_BUNDLED = Path(__file__).parent / "agents"


class Agent:
    """Plays the best-scored choice of an agent from `restore-env train`, under its own env settings.

    Args:
        agent: its folder or file, or "general" for the bundled agent that plays any grid. By default, the bundled
            agent that was made for the case, and the general one where there is none.
    """

    def __init__(self, *, agent: PathLike | None = None) -> None:
        require_extra("rl")
        paths: list[Any] = [_BUNDLED / f"{name}.npz" for name in ("ieee9", "ieee9-storage", GENERAL)]
        if agent is not None:
            paths = paths[-1:] if agent == GENERAL and not Path(agent).exists() else [agent]
        self._agents = [(path, *read_archive(path)) for path in paths]
        self._policies: dict[int, Policy | GeneralPolicy] = {}
        self._use(0)

    @property
    def notes(self) -> list[str]:
        return self._policy.notes

    @property
    def aids(self) -> tuple[str, ...]:
        return self._policy.aids

    def _use(self, at: int) -> None:
        path, header, weights = self._agents[at]
        if at not in self._policies:
            with naming(path):
                self._policies[at] = _policy(header.recipe, weights)
        self._policy = self._policies[at]

    def reset(self, case: Case) -> None:
        recipes = [header.recipe for _, header, _ in self._agents[:-1]]
        own = (isinstance(x, Recipe) and format_of(case) == 1 and not misfit(x.case, case) for x in recipes)
        self._use(at := [*own, True].index(True))
        with naming(self._agents[at][0]):
            self._policy.reset(case)

    def act(self, state: State) -> Action:
        import torch

        threads = torch.get_num_threads()
        torch.set_num_threads(1)  # on a busy machine, more make one small choice over 20 times slower
        try:
            return self._policy.act(state)
        finally:
            torch.set_num_threads(threads)


def _policy(recipe: Recipe | GeneralRecipe, weights: dict[str, Array]) -> "Policy | GeneralPolicy":
    import torch

    from planners.rl.general.network import GeneralScorer
    from planners.rl.general.playing import GeneralPolicy
    from planners.rl.network import Scorer, best_choices

    with torch.random.fork_rng():  # building a network draws from the caller's random stream
        scorer = (
            Scorer(Shape(CompiledCase(recipe.case).grid, recipe.env)) if isinstance(recipe, Recipe) else GeneralScorer()
        )
    try:
        scorer.load_state_dict({key: torch.as_tensor(array) for key, array in weights.items()})
    except (RuntimeError, TypeError):
        raise InputError("its weights are not an agent's. Give agent.npz, rather than a checkpoint.") from None
    if isinstance(recipe, GeneralRecipe):
        return GeneralPolicy(scorer)

    def choose(observation: Array) -> int:
        return int(best_choices(scorer, observation[None]))

    return Policy(choose, base=recipe.case, **recipe.env.model_dump())
