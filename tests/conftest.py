import os

# Test files run side by side, so each process keeps to one thread.
os.environ.setdefault("OMP_NUM_THREADS", "1")

SLOW_FILES = (
    "ac_plans benchmark bound commands docs env_v1 forecasts general_agent island_plans margin "
    "milp released_scores_2 report_page risk_commands risk_plans rl time_limit validation"
)
SLOW_NAMES = (
    "real_files",
    "cache",
    "bundled_cases",
    "no_worse_than_greedy",
    "the_command",
    "large_",
)


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.stem.removeprefix("test_") in SLOW_FILES.split() or any(name in item.name for name in SLOW_NAMES):
            item.add_marker("slow")
