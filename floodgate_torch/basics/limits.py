"""Sizes past which a file is refused unread. docs/formats.md lists them for users."""

from floodgate_torch.basics.errors import FloodgateError

INPUTS = 5_000
OUTPUTS = 10_000
COLUMNS = 20_000
#: With the cells of maps and the steps of long series, which a result holds as arrays.
CELLS, CELL_INTERVALS = 1_000_000, 5_000_000
RUNS = 999_999_999
#: Fewer get no interval.
FEWEST_RUNS, FEWEST_BLOCKS = 20, 3
#: The fewest in the coverage study, and so the fewest that we ask anyone to make.
FRESH_RUNS = 50
#: For a table that has to be rearranged in memory.
TABLE_CELLS = 50_000_000
INTERVALS = 500_000
FOLDS = 100
#: Of the surrogate-only pass: 16 scramblings of 64 to 2^29 Sobol' points.
FEWEST_POINTS, MOST_POINTS = 2**10, 2**33
LABELS = 1_000
NAME_CHARACTERS = 200
LINE_CHARACTERS = 1_000_000
CONFIG_BYTES = 1_000_000
CONFIG_DEPTH = 16
CONFIG_VALUES = 200_000
#: For anything that cannot be streamed: an HDF5 chunk, a MATLAB v5 array, a checkpoint.
WHOLE_BYTES = 2**31
#: A compressed file may unpack to so many bytes, or to so many times its size.
UNPACKED_BYTES, UNPACKED_RATIO = 2**26, 200


def require_at_most(found: int, limit: int, what: str, place: object) -> None:
    """Refuse a count above its limit."""
    if found > limit:
        raise FloodgateError(f"{place}: {found:,} {what} is above the limit of {limit:,}.")
