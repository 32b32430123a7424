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
LONG_NAMES = (
    "test_large_samples_",
    "test_random_cases_are_secure_and_no_worse_than_greedy[1",
    "test_random_cases_are_secure_whatever_search_weighs",
    "test_random_cases_are_secure_under_every_secure_planner",
    "test_a_planner_is_handed_the_same_until_then[<lambda>]",
    "test_search_with_a_margin_is_secure_and_one_that_trusts",
    "test_five_islands_of_1354_buses",
    "test_the_bundled_cases_three_areas_are_restored_sooner",
    "[ieee9-forming-RollingSecure]",
    "test_rolling_secure_completes_large_windows_securely",
    "test_killing_a_worker_and_then_the_command",
)
"""Further samples of what quicker tests check too. With them CI would be past its 20 minutes."""


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.stem.removeprefix("test_") in SLOW_FILES.split() or any(name in item.name for name in SLOW_NAMES):
            item.add_marker("slow")
        if any(name in item.name for name in LONG_NAMES):
            item.add_marker("long")
            item.add_marker("slow")
