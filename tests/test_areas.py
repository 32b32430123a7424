"""The PettingZoo env, with an agent for each area."""

import numpy as np
import pytest
from builders import chain
from pettingzoo.test import parallel_api_test, parallel_seed_test, state_test
from pettingzoo.utils import parallel_to_aec

from restore_env import InputError, RestorationEnvV2, load_case, parallel_env, replay

ROW = chain(6, [(f"D{bus}", bus, 2) for bus in range(1, 7)])
THIRDS = {"west": [1, 2], "middle": [3, 4], "east": [5, 6]}


@pytest.mark.parametrize(
    "options",
    [{"case": "ieee9-risk"}, {"case": "ieee9-storage", "areas": 3, "scenarios": "train", "forecast_error": 0.1}],
)
def test_pettingzoos_own_tests(options):
    parallel_api_test(parallel_env(**options), num_cycles=200)
    parallel_seed_test(lambda: parallel_env(**options))
    state_test(parallel_to_aec(parallel_env(**options)), parallel_env(**options))


def test_the_shared_return_is_the_score_of_a_replay_and_each_agent_keeps_to_its_area():
    env, total, actions = parallel_env("ieee39", areas=3), 0.0, []
    assert sorted(bus for buses in env.areas.values() for bus in buses) == sorted(load_case("ieee39").buses)
    (_, infos), bus_of = env.reset(seed=0), {load.name: load.bus for load in env.env.case.loads}
    for at, name in enumerate(env.agents):
        env.action_space(name).seed(at)
    while env.agents:
        name = env.agents[len(actions) % 3]
        _, rewards, _, _, infos = env.step({name: env.action_space(name).sample(infos[name]["action_mask"])})
        total, actions = total + rewards[name], [*actions, env.env.last_action()]
        assert len(set(rewards.values())) == 1
        assert all(bus_of[load] in env.areas[name] for load in actions[-1].names("load"))
    summary = replay(env.env.case, actions).summary
    assert total == pytest.approx(-summary.weighted_delay / env.env.reward_scale - 10 * summary.insecure_steps)
    assert sum(bool(action.load) for action in actions) > 5


def test_an_agent_sees_its_neighbours_and_no_further():
    def seen(case):
        return {name: own.tolist() for name, own in parallel_env(case, areas=THIRDS).reset()[0].items()}

    plain, changed = seen(ROW), seen(ROW.replace_element("D6", cold_factor=1.5))
    assert [plain[name] == changed[name] for name in THIRDS] == [True, False, False]
    assert len(plain["middle"]) == len(RestorationEnvV2(ROW).reset()[0])


def test_orders_that_are_secure_alone_are_not_so_together():
    case = chain(2, [("A", 1, 6), ("B", 2, 6)])

    def secure(*names):
        env = parallel_env(case, areas={"one": [1], "other": [2]})
        env.reset()
        env.step({name: [1, 0, 0, 0] for name in env.agents})
        assert not env.env.state.end and len(env.env.last_action().names("line")) == 1
        return env.step({name: np.array([0, 1, 0, 0]) for name in names})[4]["one"]["secure"]

    assert (secure("one"), secure("other"), secure("one", "other")) == (True, True, False)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"areas": 0}, "Give 1 to 6"),
        ({"areas": {"a": [1, 2, 3], "b": [3, 4, 5, 6]}}, "'b': bus '3' is unknown or repeated"),
        ({"areas": {"a": [1, 2, 3]}}, "bus '4' is in none"),
        ({"areas": {"a": "123456"}}, "Give a list"),
        ({"shield": True}, "shield: with areas"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(InputError, match=words):
        parallel_env(ROW, **options)
