"""Stable-Baselines3's algorithms on our network."""

from typing import Any

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork
from torch import Tensor, nn

from planners.rl.agent_file import Recipe
from planners.rl.network import Critic, Scorer, best_choices
from restore_env.compiled import Array, Shape

ENVS = 64
ROLLOUT_STEPS = 64 * ENVS


class Heads(nn.Module):
    """Both networks, as an actor-critic policy's extractor. Called as a Q-network, it adds them up."""

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.scorer, self.critic = Scorer(shape), Critic(shape)

    def forward(self, observations: Tensor) -> Any:
        return self.scorer(observations), self.critic(observations)

    def forward_actor(self, observations: Tensor) -> Tensor:
        return self.scorer(observations)

    def forward_critic(self, observations: Tensor) -> Tensor:
        return self.critic(observations)


class _Duelling(Heads):
    def forward(self, observations: Tensor) -> Tensor:
        scores, value = super().forward(observations)
        return value + scores - scores.max(1, keepdim=True).values


def _actor_critic(base: Any, shape: Shape) -> Any:
    class Policy(base):
        def _build(self, lr_schedule: Any) -> None:
            self.mlp_extractor, self.action_net, self.value_net = Heads(shape), nn.Identity(), nn.Identity()
            self.optimizer = torch.optim.Adam(self.parameters(), lr=lr_schedule(1), eps=1e-5)

    return Policy


def _q_policy(shape: Shape) -> Any:
    class Policy(DQNPolicy):
        def make_q_net(self) -> QNetwork:
            network: Any = super().make_q_net()
            network.q_net = _Duelling(shape)
            return network

    return Policy


class _MaskedDQN(DQN):
    def _sample_action(self, learning_starts: int, action_noise: Any = None, n_envs: int = 1) -> tuple[Array, Array]:
        """Explore among the allowed choices only."""
        observations: Any = self._last_obs
        allowed = observations[:, -int(self.action_space.n) :]
        exploring = np.random.random(n_envs) < self.exploration_rate
        drawn = (allowed * (1 + np.random.random(allowed.shape))).argmax(1)
        actions = np.where(exploring, drawn, best_choices(heads_of(self).scorer, observations).numpy())
        return actions, actions


def heads_of(model: Any) -> Heads:
    return model.q_net.q_net if hasattr(model, "q_net") else model.policy.mlp_extractor


def make_model(recipe: Recipe, shape: Shape, env: VecEnv, seed: int) -> Any:
    """The score is undiscounted, and so is the learner. After cloning it takes smaller steps."""
    cloned = recipe.teacher is not None
    rate = 1e-4 if cloned else 1e-3
    common: dict[str, Any] = {
        "gamma": 1.0,
        "seed": seed,
        "device": "cpu",
        "learning_rate": lambda left: rate * max(left, 0.05),
    }
    if recipe.algorithm == "dqn":
        return _MaskedDQN(
            _q_policy(shape),
            env,
            buffer_size=min(100_000, 2**27 // shape.observation_size),
            learning_starts=0,
            batch_size=256,
            train_freq=1,
            gradient_steps=2,
            n_steps=3,
            target_update_interval=ROLLOUT_STEPS // 2,
            exploration_initial_eps=0.05 if cloned else 1.0,
            exploration_fraction=0.3,
            exploration_final_eps=0.02,
            **common,
        )
    algorithm, base = (
        (PPO, ActorCriticPolicy) if recipe.algorithm == "ppo" else (MaskablePPO, MaskableActorCriticPolicy)
    )
    return algorithm(
        _actor_critic(base, shape),
        env,
        n_steps=ROLLOUT_STEPS // ENVS,
        batch_size=256,
        n_epochs=10,
        gae_lambda=0.9,
        ent_coef=0.0 if cloned else 0.003,
        **common,
    )
