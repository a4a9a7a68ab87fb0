"""The guards, which decide whether some runs can support an interval.

Import, training and analysis all put the runs through `with_design`, and then call `check_runs`,
which applies every other guard. An import also takes the steps that cannot wait until there are
runs: `ValueChecks`, while a value's line is still known, and `settle_block_size`. Other packages
import only from here.
"""

from floodgate_torch.guards.blocks import HEAD_ROWS, settle_block_size
from floodgate_torch.guards.check import CheckedRuns, ValueChecks, check_runs, output_chunks
from floodgate_torch.guards.design import (
    can_regroup,
    for_training_only,
    require_random,
    usable_memory,
    with_design,
)
from floodgate_torch.guards.distributions import LEVEL, REDRAFT, effective_draws
from floodgate_torch.guards.failures import (
    OutputGroup,
    output_groups,
    set_aside_warnings,
    succeeded,
)
from floodgate_torch.guards.odd_inputs import Locate
from floodgate_torch.guards.refused_designs import refuse_fixed_points

__all__ = [
    "HEAD_ROWS",
    "LEVEL",
    "REDRAFT",
    "CheckedRuns",
    "Locate",
    "OutputGroup",
    "ValueChecks",
    "can_regroup",
    "check_runs",
    "effective_draws",
    "for_training_only",
    "output_chunks",
    "output_groups",
    "refuse_fixed_points",
    "require_random",
    "set_aside_warnings",
    "settle_block_size",
    "succeeded",
    "usable_memory",
    "with_design",
]
