"""A trained agent as a planner."""

from functools import partial
from typing import TYPE_CHECKING, Any

from planners.policy import Policy, misfit
from planners.rl.agent_file import BUNDLED_AGENTS, GENERAL, Header, agent_at, read_archive
from restore_env import Action, Case, InputError, State
from restore_env.case import is_paper_model
from restore_env.compiled import Array, Room, Shape, require_extra
from restore_env.envs import Settings
from restore_env.files import PathLike, naming

if TYPE_CHECKING:
    from planners.rl.playing import AnyGridPolicy


class Agent:
    """Plays the best-scored choice of an agent from `restore-env train`, under its own env settings.

    Args:
        agent: its folder or file, or "general" for the bundled agent that plays any grid. By default, the bundled
            agent that was made for the case, or else the general one.
    """

    def __init__(self, *, agent: PathLike | None = None) -> None:
        require_extra("rl")
        paths: list[Any] = [BUNDLED_AGENTS / f"{name}.npz" for name in ("ieee9", "ieee9-storage", GENERAL)]
        if agent is not None:
            paths = [agent_at(agent)]
        self._agents = [(path, *read_archive(path)) for path in paths]
        self._policies: dict[int, Policy | AnyGridPolicy] = {}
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
                self._policies[at] = _policy(header, weights)
        self._policy = self._policies[at]

    def reset(self, case: Case) -> None:
        own = (_was_made_for(x.recipe.cases[0], case) for _, x, _ in self._agents[:-1])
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


def _was_made_for(own: Case, case: Case) -> bool:
    """Whether `case` has the elements and the governors of an agent's `own`. Its scenarios have other valve rates."""

    def governors(of: Case) -> list[dict[str, Any]]:
        return [x.governor.model_dump(exclude={"uo", "uc"}) for x in of.generators if x.governor]

    return is_paper_model(case) and not misfit(own, case) and governors(own) == governors(case)


def _policy(header: Header, weights: dict[str, Array]) -> "Policy | AnyGridPolicy":
    import torch

    from planners.rl.network import Scorer
    from planners.rl.older import any_case, one_case
    from planners.rl.playing import AnyGridPolicy, best_choice_of

    def loaded(kind: Any, *arguments: Any) -> Any:
        with torch.random.fork_rng():  # building a network draws from the caller's random stream
            scorer = kind(*arguments)
        try:
            scorer.load_state_dict({key: torch.as_tensor(array) for key, array in weights.items()})
        except (RuntimeError, TypeError):
            raise InputError("its weights are not an agent's. Give agent.npz, rather than a checkpoint.") from None
        return scorer

    if header.own_env:
        case = header.recipe.cases[0]
        scorer = loaded(one_case.Scorer, Shape(Room.for_cases([case]), header.own_env))
        return Policy(scorer.best_choice, base=case, **header.own_env.model_dump())
    if header.format == 2:
        scorer, settings = (
            loaded(any_case.GeneralScorer),
            Settings(version=1, encoding="sequential", shield="lazy", auto_setpoints=True),
        )
        return AnyGridPolicy(scorer.chooser, settings)
    return AnyGridPolicy(partial(best_choice_of, loaded(Scorer)), header.recipe.env)
