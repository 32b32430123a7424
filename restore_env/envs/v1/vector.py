"""The batch envs of v1 and v2."""

from typing import Any

from restore_env.envs.v1.batch import BatchV1
from restore_env.envs.v1.settings import SettingsV1, SettingsV2
from restore_env.envs.v1.source import Source
from restore_env.envs.vector import RestorationVectorEnv


class RestorationVectorEnvV1(RestorationVectorEnv):
    """`RestorationVectorEnv` for `RestorationEnvV1`, with its options. Its episodes may be on different grids."""

    _settings, _terminates = SettingsV1, True
    _flags: tuple[str, ...] = ("secure", "replaced", "struck")

    def _make_batch(self, case: Any, options: dict[str, Any], size: int) -> Any:
        forecast, buses = options.pop("forecast", None), options.pop("buses", None)
        settings = self._settings(**options)
        return BatchV1(Source(case, settings, forecast, buses), settings, size)


class RestorationVectorEnvV2(RestorationVectorEnvV1):
    """The same for `RestorationEnvV2`. `info` also has `shielded`."""

    _settings = SettingsV2
    _flags = ("secure", "replaced", "struck", "shielded")
