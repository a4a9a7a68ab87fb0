"""The options of an analysis."""

from collections.abc import Iterable, Mapping, Set
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from floodgate_torch.basics.limits import FEWEST_POINTS, MOST_POINTS
from floodgate_torch.basics.settings import Settings, Texts, option
from floodgate_torch.basics.spelling import joined_names, quoted

#: Redraws add sqrt(1 + 1/K) to part of the noise. docs/validation.md measures the choice.
DEFAULT_K = 4
#: With few rows the surrogate-only pass is the whole cost, so more redraws are free.
FEW_ROWS_K, FEW_EVALUATIONS = 16, 2**21
#: With very many, time counts, and `anchored` is hardly wider for fewer.
MANY_ROWS_K, MANY_EVALUATIONS = 2, 2**24


def _as_typed(given: Any) -> Any:
    """A mapping as the texts NAME=VALUE that the shell would have."""
    if not isinstance(given, Mapping):
        return given

    def text(value: Any) -> str:
        if isinstance(value, str) or not isinstance(value, Iterable):
            return str(value)
        parts = ["" if each is None else each for each in value]
        if isinstance(value, Set):
            return joined_names(sorted(map(str, parts)))
        # Only a pair of numbers is a range. Anything else lists values.
        labels = any(isinstance(each, bool) or (isinstance(each, str) and each) for each in parts)
        is_range = len(parts) == 2 and not labels and not isinstance(value, range)
        return ":".join(map(str, parts)) if is_range else joined_names(map(str, parts))

    plain = {name: name if name.isidentifier() else quoted(name) for name in map(str, given)}
    return [f"{plain[str(name)]}={text(value)}" for name, value in given.items()]


_Pairs = Annotated[Texts, BeforeValidator(_as_typed)]


class AnalysisSettings(Settings):
    """The `analysis:` section of a config."""

    method: Literal["anchored", "classic", "panin", "plugin"] = option(
        "anchored", "anchored (default), classic, panin or plugin."
    )
    index: Literal["total", "first", "both", "shapley", "interaction"] = option(
        "total", "total (default), first, both, shapley or interaction."
    )
    first_order: bool = option(
        False,
        "Show first-order indices beside the total ones in the report, if the analysis is small. "
        "A study and the command analyze do so unless an index is named.",
    )
    groups: dict[str, list[str]] | None = option(
        None, "Inputs to treat together (default: the groups that the inputs declare).", "NAME=A,B"
    )
    targets: Texts | None = option(None, "Only these inputs or groups.", "A,B", min_length=1)
    outputs: Texts | None = option(None, "Only these outputs.", "A,B", min_length=1)
    derive: _Pairs | None = option(
        None, 'One more output or event, such as "fails=sag < 0.08".', "NAME=EXPRESSION"
    )
    within: _Pairs | None = option(None, "Only this part of an input's range.", "NAME=LOW:HIGH")
    decide: Texts | None = option(
        None, "Outputs that are the benefits of options to choose among.", "A,B"
    )
    minimize: bool = option(False, "The outputs to decide among are costs.")
    alpha: float = option(0.05, "1 minus each interval's confidence (default 0.05).", gt=0, lt=1)
    threshold: float | None = option(
        None, "Screen the total indices against this, with simultaneous confidence.", gt=0, lt=1
    )
    margins: Literal["scaled", "cautious"] | None = option(
        None,
        "cautious (default): lower and upper allow for an effect that no run shows. scaled puts "
        "the smooth interval there, as do the methods classic, panin and plugin.",
    )
    mean_response: bool = option(False, "With repeated runs: the indices of the noise-free mean.")
    k: int | None = option(
        None,
        "Redraws for each run and target: 16, and 4 once runs x targets passes 2^17; for anchored "
        "4 past 2^16 and 2 past 2^22. More narrow classic, but anchored hardly.",
        "K",
        ge=1,
        le=10_000,
    )
    anchor_points: int | None = option(
        None, "The most points of the surrogate-only pass.", "N", ge=FEWEST_POINTS, le=MOST_POINTS
    )
    seed: int = option(0, "Seed of all that is random (default 0).", "N", ge=0)
    chunk_size: int | None = option(None, "Runs read at once. It changes no result.", "N", ge=1)
    drop_failed: bool = option(False, "Go on without the runs that failed.")
    unseen: bool = option(
        False,
        "State that your own estimator, or a checkpoint that you trained further, never saw these "
        "runs, in fitting or in tuning. It is then judged as it is.",
    )
    accept: Texts | None = option(
        None, "Go on after these stops. Every file of results then says so.", "CODE,CODE"
    )

    @property
    def allows_for_unseen(self) -> bool:
        """Whether the intervals get the margins for what the runs cannot show."""
        return self.margins == "cautious"

    def for_report(self) -> "AnalysisSettings":
        """For an analysis that ends in a report, whose readers expect first-order indices."""
        chosen = self.model_fields_set & {"index", "first_order"}
        return self if chosen else self.model_copy(update={"first_order": True})

    def for_pass(self, rows: int, targets: int) -> "AnalysisSettings":
        """These settings with the blanks filled in."""
        # The other methods are published baselines, and keep their numbers unless they screen.
        usual = "cautious" if self.method == "anchored" or self.threshold else "scaled"
        margins = self.margins or usual
        return self.model_copy(update={"k": self.redraws(rows, targets), "margins": margins})

    def redraws(self, rows: int, targets: int) -> int:
        """K, for a pass of this size."""
        anchored = self.method == "anchored"
        few = rows * targets * FEW_ROWS_K <= FEW_EVALUATIONS / (2 if anchored else 1)
        many = rows * targets * DEFAULT_K > MANY_EVALUATIONS and anchored
        return self.k or (FEW_ROWS_K if few else MANY_ROWS_K if many else DEFAULT_K)
