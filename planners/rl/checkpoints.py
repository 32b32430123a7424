"""A learner's state in a run's folder."""

from pathlib import Path
from typing import Any

import torch
from torch import nn

from planners.rl.agent_file import AGENT_FILE, CHECKPOINT_FILE, Header, write_archive
from restore_env import InputError
from restore_env.compiled import Array
from restore_env.files import write_whole


def _arrays(prefix: str, tensors: dict[str, Any]) -> dict[str, Array]:
    return {prefix + key: tensor.numpy() for key, tensor in tensors.items()}


def save(folder: Path, header: Header, scorer: nn.Module, optimiser: torch.optim.Optimizer) -> None:
    """The checkpoint, and the agent if the last point of the history is the best."""
    *earlier, last = header.history
    if all(last.validation < point.validation for point in earlier):
        write_archive(folder / AGENT_FILE, header, _arrays("", scorer.state_dict()))
    arrays = _arrays("policy/", scorer.state_dict())
    for index, moments in optimiser.state_dict()["state"].items():
        arrays |= _arrays(f"optimiser/{index}/", moments)
    write_archive(folder / CHECKPOINT_FILE, header, arrays)


def restore(policy: nn.Module, optimiser: torch.optim.Optimizer, arrays: dict[str, Array]) -> None:
    weights: dict[str, Any] = {}
    moments = optimiser.state_dict()
    try:
        for key, array in arrays.items():
            part, *place, name = key.split("/")
            target = weights if part == "policy" else moments["state"].setdefault(int(place[0]), {})
            target[name] = torch.tensor(array)
        policy.load_state_dict(weights)
        optimiser.load_state_dict(moments)
    except (RuntimeError, IndexError, ValueError, TypeError):
        raise InputError(f"{CHECKPOINT_FILE}: not a checkpoint of this run. Train afresh in another folder.") from None


def set_aside(folder: Path, version: int) -> Path:
    """Copy the files of an older format, which the run is about to replace. Returns the agent's copy."""
    for name in (CHECKPOINT_FILE, AGENT_FILE):
        if not (kept := folder / name.replace(".npz", f"-format-{version}.npz")).exists():
            write_whole(kept, (folder / name).read_bytes())
    return kept
