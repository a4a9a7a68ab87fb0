"""Do these runs support an interval?

`check_runs` is the entry point: import, training and analysis all call it, and it applies every
guard. Readers also take the two steps of it that cannot wait until there are runs: `ValueChecks`,
while a value's line is still known, and `settle_block_size`. Other packages import only from here.
"""

from floodgate_torch.guards.blocks import HEAD_ROWS, settle_block_size
from floodgate_torch.guards.check import CheckedRuns, check_runs
from floodgate_torch.guards.law import CONSEQUENCE, LEVEL
from floodgate_torch.guards.repeats import STOCHASTIC
from floodgate_torch.guards.values import Locate, ValueChecks, succeeded

__all__ = [
    "CONSEQUENCE",
    "HEAD_ROWS",
    "LEVEL",
    "STOCHASTIC",
    "CheckedRuns",
    "Locate",
    "ValueChecks",
    "check_runs",
    "settle_block_size",
    "succeeded",
]
