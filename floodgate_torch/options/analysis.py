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

#: K redraws scale part of the noise by sqrt(1 + 1/K).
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

    method: Method = option(
        "anchored",
        "Choose the method. The default is anchored. The methods classic, panin and plugin are "
        "published baselines, for comparisons.",
        "NAME",
    )
    index: Index = option(
        "total",
        "Choose the kind of index: total (the default), first (first-order), both, shapley, "
        "interaction (of pairs) or distribution (which no outlier decides).",
        "KIND",
    )
    first_order: bool = option(
        False,
        "Add first-order indices to the report, beside the total ones, if the analysis is small. "
        "The commands study and analyze do so unless you name a kind of index.",
    )
    groups: dict[str, list[str]] | None = option(
        None,
        "Treat some inputs as one group, with one index. By default, the groups are those in the "
        "file of inputs.",
        "NAME=A,B",
    )
    targets: Texts | None = option(
        None, "Give indices only for these inputs or groups.", "A,B", min_length=1
    )
    outputs: Texts | None = option(None, "Use only these outputs.", "A,B", min_length=1)
    derive: _Pairs | None = option(
        None,
        'Define one more output or an event from the outputs and inputs, as in "fails=sag < 0.08".',
        "NAME=EXPRESSION",
    )
    within: _Pairs | None = option(
        None, "Answer only for this part of an input's range, as in load=950:1050.", "NAME=LOW:HIGH"
    )
    under: _FileOrContent | None = option(
        None,
        "Answer for other distributions of some inputs, which this file gives. No new runs are "
        "needed.",
        "FILE",
    )
    decide: Texts | None = option(
        None,
        "Choose among options whose benefits are these outputs, and say what it is worth to know "
        "each input first.",
        "A,B",
    )
    minimize: bool = option(
        False, "Treat the outputs of a decision as costs, so that the lowest is best."
    )
    alpha: float = option(
        0.05,
        "Set the chance that an interval misses. The default, 0.05, gives 95% intervals.",
        "CHANCE",
        gt=0,
        lt=1,
    )
    threshold: float | None = option(
        None,
        "Say for each input whether its total index is above or below this share, such as 0.01. "
        "The verdicts all hold together at the stated confidence.",
        "SHARE",
        gt=0,
        lt=1,
    )
    margins: Literal["scaled", "cautious"] | None = option(
        None,
        "With cautious, the default, lower and upper allow for an effect where no run fell. With "
        "scaled, they are the smooth interval, as they are for the methods classic, panin and "
        "plugin.",
        "KIND",
    )
    mean_response: bool = option(
        False, "Give the indices of a noisy simulator's noise-free mean. This needs repeated runs."
    )
    k: int | None = option(
        None,
        "Draw each input anew this many times for each run, to evaluate the surrogate. The "
        "default is 16, and less for many runs. A larger K narrows classic intervals. It barely "
        "changes the default ones.",
        "K",
        ge=1,
        le=10_000,
    )
    anchor_points: int | None = option(
        None,
        "Evaluate the surrogate alone at no more than this many points. A study says so when more "
        "would narrow its intervals.",
        "N",
        ge=FEWEST_POINTS,
        le=MOST_POINTS,
    )
    seed: int = option(0, "Set the seed of all that is random. The default is 0.", "N", ge=0)
    chunk_size: int | None = option(
        None,
        "Read this many runs at once. That changes the memory that is used, and at most the last "
        "digits of a result.",
        "N",
        ge=1,
    )
    drop_failed: bool = option(False, "Go on without the runs that failed.")
    unseen: bool = option(
        False,
        "State that your own estimator, or a checkpoint that you trained further, never saw these "
        "runs, in fitting or in tuning. It is then used as it is.",
    )
    accept: Texts | None = option(
        None,
        "Go on despite the stops that have these codes. Every file of results then says so.",
        "CODE,CODE",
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
