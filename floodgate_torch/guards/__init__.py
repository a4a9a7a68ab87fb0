"""Do these runs support an interval?

Import, training and analysis all put the runs `with_design`, and then call `check_runs`,
which applies every other guard. Readers also take the two steps that cannot wait until there are
runs: `ValueChecks`, while a value's line is still known, and `settle_block_size`. Other packages
import only from here.
"""

from floodgate_torch.guards.blocks import HEAD_ROWS, settle_block_size
from floodgate_torch.guards.check import CheckedRuns, check_runs, output_chunks
from floodgate_torch.guards.design import (
    can_regroup,
    for_training_only,
    require_random,
    usable_memory,
    with_design,
)
from floodgate_torch.guards.failure_patterns import Cohort, output_cohorts, set_aside_warnings
from floodgate_torch.guards.fixed_points import refuse_fixed_points
from floodgate_torch.guards.law import LEVEL, REDRAFT, telling_draws
from floodgate_torch.guards.values import Locate, ValueChecks, succeeded

__all__ = [
    "HEAD_ROWS",
    "LEVEL",
    "REDRAFT",
    "CheckedRuns",
    "Cohort",
    "Locate",
    "ValueChecks",
    "can_regroup",
    "check_runs",
    "for_training_only",
    "output_chunks",
    "output_cohorts",
    "refuse_fixed_points",
    "require_random",
    "set_aside_warnings",
    "settle_block_size",
    "succeeded",
    "telling_draws",
    "usable_memory",
    "with_design",
]
