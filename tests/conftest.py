import gc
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
    "test_random_cases_are_secure_and_no_worse_than_greedy[50]",
    "test_large_numbers_of_random_cases_",
    "test_plans_for_mixed_cases_are_secure",
    "test_graded_blocks_add_up_and_can_be_finished",
    "test_nor_does_a_planner_and_after_one_event_nothing_of_the_next[<lambda>]",
    "test_search_completes_large_bundled_cases[118]",
    "test_more_real_files_are_restored[RTS_GMLC",
)
"""Further samples of what quicker tests check too. With them CI would be past its 20 minutes."""


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.stem.removeprefix("test_") in SLOW_FILES.split() or any(name in item.name for name in SLOW_NAMES):
            item.add_marker("slow")
        if any(name in item.name for name in LONG_NAMES):
            item.add_marker("long")
            item.add_marker("slow")


def pytest_collection_finish():
    """By now every library is loaded, and Python's collector need not walk them again in each test."""
    gc.freeze()
