"""The options of an analysis."""

import json
from collections.abc import Iterable, Mapping, Set
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from floodgate_torch.basics.command_line import join_names, quote_name
from floodgate_torch.basics.limits import FEWEST_POINTS, MOST_POINTS
from floodgate_torch.basics.settings import Settings, Texts, option

Method = Literal["anchored", "classic", "panin", "plugin"]
Index = Literal["total", "first", "both", "shapley", "interaction", "distribution"]

#: K redraws scale part of the noise by sqrt(1 + 1/K). docs/validation.md measures this choice.
DEFAULT_K = 4
#: With few rows the surrogate-only pass is the whole cost, so more redraws are free.
_FEW_ROWS_K = 16
_FEW_EVALUATIONS = 2**21
#: With very many rows time counts, and `anchored` intervals are hardly wider for fewer redraws.
_MANY_ROWS_K = 2
_MANY_EVALUATIONS = 2**24


def _mapping_as_pairs(option_value: Any) -> Any:
    """Turn a mapping from Python or a config into the texts NAME=VALUE that the shell gives."""
    if not isinstance(option_value, Mapping):
        return option_value
    return [
        f"{name if str(name).isidentifier() else quote_name(str(name))}={_value_as_text(value)}"
        for name, value in option_value.items()
    ]


def _value_as_text(value: Any) -> str:
    """Write a pair of numbers as the range LOW:HIGH, and any other collection as a list."""
    if isinstance(value, str) or not isinstance(value, Iterable):
        return str(value)
    items = ["" if item is None else item for item in value]
    texts = [str(item) for item in items]
    if isinstance(value, Set):
        return join_names(sorted(texts))
    has_labels = any(isinstance(item, bool | str) and item != "" for item in items)
    is_range = len(items) == 2 and not has_labels and not isinstance(value, range)
    return ":".join(texts) if is_range else join_names(texts)


def _mapping_as_json(option_value: Any) -> Any:
    """Turn distributions that stand in a config into one text, which a command can repeat."""
    return json.dumps(option_value) if isinstance(option_value, Mapping) else option_value


_FileOrContent = Annotated[str, BeforeValidator(_mapping_as_json)]
_Pairs = Annotated[Texts, BeforeValidator(_mapping_as_pairs)]


class AnalysisSettings(Settings):
    """The `analysis:` section of a config."""

    method: Method = option("anchored", "anchored (default), classic, panin or plugin.")
    index: Index = option(
        "total", "total (default), first, both, shapley, interaction or distribution."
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
    under: _FileOrContent | None = option(
        None, "Answer under other distributions of some inputs, from the same runs.", "FILE"
    )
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
        "4 past 2^16 and 2 past 2^22. A larger K narrows classic intervals. It barely changes the "
        "default ones.",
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
        """Add first-order indices, which a report's readers expect, unless the user chose."""
        user_chose = self.model_fields_set & {"index", "first_order"}
        return self if user_chose else self.model_copy(update={"first_order": True})

    def for_pass(self, rows: int, targets: int) -> "AnalysisSettings":
        """Fill in the redraws and the margins for a pass of this size."""
        # The other methods are published baselines, and keep their numbers unless they screen.
        usual = "cautious" if self.method == "anchored" or self.threshold else "scaled"
        margins = self.margins or usual
        return self.model_copy(update={"k": self.redraws(rows, targets), "margins": margins})

    def redraws(self, rows: int, targets: int) -> int:
        """Choose K, the redraws of each run and target, for a pass of this size."""
        if self.k:
            return self.k
        anchored = self.method == "anchored"
        if rows * targets * _FEW_ROWS_K <= _FEW_EVALUATIONS / (2 if anchored else 1):
            return _FEW_ROWS_K
        if anchored and rows * targets * DEFAULT_K > _MANY_EVALUATIONS:
            return _MANY_ROWS_K
        return DEFAULT_K
