"""Fill the cache of compiled code: `python tests/warm_up.py PART...`. The tests do not depend on it."""

import sys

from planners import Search
from restore_env import RestorationEnv, RestorationEnvV2, initial_state, load_case, play

PARTS = {
    "search": Search,
    "envs": lambda: (RestorationEnv().step([0] * 4), RestorationEnvV2()),
    "risk": lambda: play("ieee9-risk", Search(effort=0.001)),
    "voltage": lambda: initial_state(load_case("rts73-mixed").replace_element("G122-1", trips_per_hour=1)),
}

for part in sys.argv[1:]:
    PARTS[part]()
