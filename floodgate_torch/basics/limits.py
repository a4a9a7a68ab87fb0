"""Sizes past which a file is refused unread. docs/formats.md lists them for users."""

from floodgate_torch.basics.errors import FloodgateError

INPUTS = 5_000
OUTPUTS = 10_000
COLUMNS = 20_000
#: These count the cells of maps and the steps of long series, which a result holds as arrays.
CELLS = 1_000_000
CELL_INTERVALS = 5_000_000
RUNS = 999_999_999
#: Fewer runs or independent blocks than these get no interval.
FEWEST_RUNS = 20
FEWEST_BLOCKS = 3
#: Coverage was measured down to this many runs, so we ask nobody to make fewer.
FRESH_RUNS = 50
#: This bounds a table that has to be rearranged in memory.
TABLE_CELLS = 50_000_000
INTERVALS = 500_000
FOLDS = 100
#: The surrogate-only pass takes 16 scramblings of 64 to 2^29 Sobol' points.
FEWEST_POINTS = 2**10
MOST_POINTS = 2**33
LABELS = 1_000
NAME_CHARACTERS = 200
LINE_CHARACTERS = 1_000_000
CONFIG_BYTES = 1_000_000
CONFIG_DEPTH = 16
CONFIG_VALUES = 200_000
#: This bounds anything that cannot be streamed: an HDF5 chunk, a MATLAB v5 array, a checkpoint.
WHOLE_BYTES = 2**31
#: A compressed file may unpack to so many bytes, or to so many times its size.
UNPACKED_BYTES = 2**26
UNPACKED_RATIO = 200


def require_at_most(count: int, limit: int, what: str, place: object) -> None:
    """Refuse a count above its limit."""
    if count > limit:
        raise FloodgateError(f"{place} has {count:,} {what}, and the limit is {limit:,}.")
