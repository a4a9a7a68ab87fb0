"""Lists of names and shares, as they stand in a sentence."""

from collections.abc import Sequence

from floodgate_torch.report.tables import outwards, places_for_two_digits
from floodgate_torch.results.record import DependentGroup, Interval, ResultRecord, Share


def confidence(result: ResultRecord) -> str:
    return f"{100 * (1 - result.alpha):g}%"


def percent(share: float) -> str:
    """With two digits, down to a thousandth of a percent."""
    if 0 <= share < 1e-5:
        return "under 0.001%"
    return f"{100 * share:.{places_for_two_digits(100 * share)}f}%"


def percent_span(share: Interval | DependentGroup | Share) -> str:
    """Word the ends of a share of the variance, to a tenth of a percent at the finest."""
    places = 1 if share.upper - share.lower < 0.05 else 0
    lower, upper = outwards(share.lower, share.upper, places + 2)
    return f"{100 * float(lower):.{places}f}% to {100 * float(upper):.{places}f}%"


def joined(names: Sequence[str], most: int = 4) -> str:
    """Names that hold commas are quoted."""
    names = [f'"{name}"' if "," in name else name for name in names]
    if len(names) > most:
        return f"{', '.join(names[: most - 1])} and {len(names) - most + 1} others"
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
