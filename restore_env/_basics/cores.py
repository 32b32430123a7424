"""How much can run side by side."""

import os


def cores() -> int:
    """Those that this process may use, which in a container or a cluster's job is not all of the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
