"""A trained agent as a planner."""

from pathlib import Path

from planners.extras import require_extra
from planners.policy import Policy, misfit
from planners.rl.agent_file import Header, read_archive
from restore_env import Action, Case, InputError, State
from restore_env.compiled import Array, Shape, build_grid
from restore_env.files import PathLike, naming

_BUNDLED = Path(__file__).parent / "agents"


class Agent:
    """Plays the best-scored choice of an agent from `restore-env train`, under its own env settings.

    Args:
        agent: its folder or file. By default, the bundled agent that fits the case.
    """

    def __init__(self, *, agent: PathLike | None = None) -> None:
        require_extra("rl")
        paths = sorted(_BUNDLED.glob("*.npz")) if agent is None else [agent]
        self._bundled, self._agents = agent is None, []
        for path in paths:
            header, weights = read_archive(path)
            with naming(path):
                self._agents.append((path, header.recipe.case, _policy(header, weights)))
        self._policy = self._agents[0][2]

    @property
    def notes(self) -> list[str]:
        return self._policy.notes

    @property
    def aids(self) -> tuple[str, ...]:
        return self._policy.aids

    def reset(self, case: Case) -> None:
        fitting = [entry for entry in self._agents if not misfit(entry[1], case)]
        if self._bundled and not fitting:
            names = " and ".join(base.name for _, base, _ in self._agents)
            raise InputError(
                f"ppo: no bundled agent fits {case.name}; they are for {names}. "
                "Make one with `restore-env train`, and give it with --agent."
            )
        path, _, self._policy = (fitting or self._agents)[0]
        with naming(path):
            self._policy.reset(case)

    def act(self, state: State) -> Action:
        return self._policy.act(state)


def _policy(header: Header, weights: dict[str, Array]) -> Policy:
    import torch

    from planners.rl.network import Scorer, best_choices

    recipe = header.recipe
    with torch.random.fork_rng():  # building a network draws from the caller's random stream
        scorer = Scorer(Shape(build_grid(recipe.case), recipe.env))
    try:
        scorer.load_state_dict({key: torch.as_tensor(array) for key, array in weights.items()})
    except (RuntimeError, TypeError):
        raise InputError("its weights are not an agent's. Give agent.npz, rather than a checkpoint.") from None

    def choose(observation: Array) -> int:
        return int(best_choices(scorer, observation[None]))

    return Policy(choose, base=recipe.case, **recipe.env.model_dump())
