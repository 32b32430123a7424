"""The registered env ids."""

import gymnasium

from restore_env.files.case_file import bundled_cases


def register_envs() -> None:
    variants: dict[str, dict[str, str]] = {"Restoration": {}}
    for name in bundled_cases():
        variants[f"Restoration-{name}"] = {"case": name}
        variants[f"Restoration-{name}-varied"] = {"case": name, "scenarios": "train"}
    for name, kwargs in variants.items():
        if f"{name}-v0" not in gymnasium.registry:
            gymnasium.register(
                f"{name}-v0",
                entry_point="restore_env:RestorationEnv",
                vector_entry_point="restore_env:RestorationVectorEnv",
                kwargs=kwargs,
            )
    for version in (1, 2):
        if f"Restoration-v{version}" not in gymnasium.registry:
            gymnasium.register(
                f"Restoration-v{version}",
                entry_point=f"restore_env:RestorationEnvV{version}",
                vector_entry_point=f"restore_env:RestorationVectorEnvV{version}",
            )
