"""Speed and memory figures. Each part yields (what, figure) rows, with both sides of a ratio from one run."""

from experiments.speed import commands, envs, scaling, voltage

PARTS = {
    "step": envs.step_against_lsoda,
    "batch": envs.batch_against_single,
    "scaling": scaling.scaling,
    "voltage": voltage.voltage,
    "ac": voltage.ac_limits,
    "planners": commands.planners,
    "compare": commands.compare,
    "training": commands.training,
    "jobs": commands.jobs,
    "store": commands.store,
}
