"""What all kinds of index share: from targets to sets of columns to redraw, and back to rows."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import ClassVar, NamedTuple

from floodgate_torch.basics import limits
from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.names import checked_names, name_positions
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.inference.bounds import Bounds
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.estimates import Estimates, estimate_indices
from floodgate_torch.inference.integrand import Contrast, TotalContrast
from floodgate_torch.inputs.joint import Inputs, fixed_inputs, without_distribution
from floodgate_torch.inputs.naming import checked_groups, input_for_name, joined_name, target_name
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.results.answers import Answer, FiveNumbers, plain_numbers
from floodgate_torch.results.record import Screening

Columns = tuple[int, ...]
#: In a set of columns, this stands for the simulator's noise, as if that were one more input.
NOISE = -2


class AskedIndex(NamedTuple):
    """One kind of index of one target, and its place among those that the passes estimate."""

    target: str
    kind: str
    place: int


class IndexKind:
    """A choice of the option `index`.

    A subclass fills `asked` as it is made, or in `choose`. It refuses inputs that it cannot serve.

    Attributes:
        usual_targets: The columns of each group, and of each input that varies and is in no group.
        targets: Those that were asked for. By default they are the same.
        sets: The place of each set of columns that is redrawn.
        pairs: For an index of two targets, those two.
        together: For the place of the total index of some dependent targets, those targets.
    """

    #: Whether it consists of total indices, which can be screened and have Panin's bound.
    of_total_indices: ClassVar[bool] = False
    #: Whether it lies most of all in the tails of the output.
    in_tails: ClassVar[bool] = False

    def __init__(self, inputs: Inputs, settings: AnalysisSettings) -> None:
        if not self.of_total_indices and (settings.threshold or settings.method == "panin"):
            option = (
                format_option(threshold=...)
                if settings.threshold
                else format_option(method="panin")
            )
            asked = format_option(index=settings.index)
            raise FloodgateError(f"{option} works only with total indices, and not with {asked}.")
        self.usual_targets, self.targets = _resolve_targets(inputs, settings)
        self.asked: list[AskedIndex] = []
        self.sets: dict[Columns, int] = {}
        self.pairs: dict[str, list[str]] = {}
        self.together: dict[int, list[str]] = {}
        self.diagnostics: list[Diagnostic] = []

    def choose(self, engine: Engine) -> None:
        """Make the choices that need the surrogate. They must not depend on any run's output."""

    def contrast(self, engine: Engine) -> Contrast:
        """Say how the passes draw g."""
        return TotalContrast()

    def estimate(
        self,
        engine: Engine,
        settings: AnalysisSettings,
        watch: Callable[[Estimates], None] | None = None,
    ) -> Estimates:
        """Make the passes, with an engine that redraws the sets of these indices."""
        return estimate_indices(engine, settings, self.holds_noise, self.in_tails, watch)

    def values(self, bounds: Bounds) -> Array:
        """Return the five numbers of each index that was asked, (5, outputs, asked)."""
        return bounds.values[:, :, self.places]

    def reconciled(self, answers: Sequence[Answer]) -> list[Answer]:
        """Tighten the answers of an analysis by what they say of each other."""
        return list(answers)

    def verdicts(self, estimates: Estimates, outputs: Sequence[str]) -> dict[str, Screening]:
        """Screen the targets of each output, if a threshold was given."""
        return {}

    @property
    def size(self) -> int:
        """About how many sets are redrawn. It is known before `choose` is called."""
        return len(self.sets)

    def place_of(self, columns: Iterable[int]) -> int:
        """Return where a set stands among those redrawn, and add it if it is new."""
        return self.sets.setdefault(tuple(sorted(set(columns))), len(self.sets))

    @property
    def places(self) -> list[int]:
        return [index.place for index in self.asked]

    @property
    def redrawn(self) -> list[Columns]:
        """The `sets`, as the surrogate knows them."""
        return [tuple(column for column in columns if column != NOISE) for columns in self.sets]

    @property
    def holds_noise(self) -> list[float]:
        """It is 1 for each set that does; or a single 0, which fits any number of indices."""
        holds = [float(NOISE in columns) for columns in self.sets]
        return holds if any(holds) else [0.0]

    def require_within_limit(self, outputs: int) -> None:
        most = limits.INTERVALS if outputs <= limits.OUTPUTS else limits.CELL_INTERVALS
        limits.require_at_most(outputs * self.size, most, "intervals", "The analysis")

    def answers(
        self,
        values: Array,
        outputs: Sequence[str],
        quantity: str = "index",
        series: int | None = None,
    ) -> list[Answer]:
        """Turn the `values` of some outputs into rows of the result's table."""
        table: list[list[FiveNumbers]] = plain_numbers(values.transpose(1, 2, 0))
        return [
            Answer(quantity, output, index.target, *numbers, index.kind, series)
            for output, rows in zip(outputs, table, strict=True)
            for index, numbers in zip(self.asked, rows, strict=True)
        ]

    def joint_answers(
        self, bounds: Bounds, outputs: Sequence[str], series: int | None = None
    ) -> list[Answer]:
        """Give a row for each output and each set of dependent targets."""
        values = bounds.values
        return [
            Answer.of(
                "joint_index", values[:, row, place], output, series=series, members=(*names,)
            )
            for row, output in enumerate(outputs)
            for place, names in self.together.items()
        ]


def require_distributions(inputs: Inputs, who_redraws: str) -> None:
    if observed := without_distribution(inputs):
        raise FloodgateError(
            f"{who_redraws}, but {quote_names(observed)} has no distribution. Declare one, or "
            "ask for total indices."
        )


def _resolve_targets(
    inputs: Inputs, settings: AnalysisSettings
) -> tuple[dict[str, Columns], dict[str, Columns]]:
    """Find the columns of the usual targets, and of those that were asked for."""
    shown = {name: target_name(name, inputs.tied) for name in inputs.names}
    groups = _groups(inputs, settings, shown)
    members = {shown[name]: [name] for name in inputs.names} | groups
    covered = {*without_distribution(inputs), *fixed_inputs(inputs)}.union(*groups.values())
    usual = [*groups, *(shown[name] for name in inputs.names if name not in covered)]
    # A tied column may be asked for by any of its names.
    asked = dict.fromkeys(
        name if name in members else shown.get(input_for_name(name, inputs.tied), name)
        for name in checked_names(settings.targets or usual, "target", limits.INPUTS)
    )
    name_positions(list(asked), list(members), "input or group")
    _require_redrawable(inputs, {name: members[name] for name in asked}, shown)
    column_of = {name: column for column, name in enumerate(inputs.names)}
    columns = {
        target: tuple(column_of[name] for name in names) for target, names in members.items()
    }
    return {name: columns[name] for name in usual}, {name: columns[name] for name in asked}


def _groups(
    inputs: Inputs, settings: AnalysisSettings, shown: Mapping[str, str]
) -> dict[str, list[str]]:
    """List the declared groups, and one for each further set of inputs that cannot be parted."""
    declared = inputs.groups if settings.groups is None else settings.groups
    if inputs.tied:
        declared = {
            group: list(dict.fromkeys(input_for_name(name, inputs.tied) for name in names))
            for group, names in declared.items()
        }
    groups = checked_groups(declared, inputs.names)
    grouped = {name for names in groups.values() for name in names}
    return groups | {
        joined_name([shown[name] for name in factor.names]): list(factor.names)
        for factor in inputs.factors
        if not factor.separable and grouped.isdisjoint(factor.names)
    }


def _require_redrawable(
    inputs: Inputs, members: Mapping[str, Collection[str]], shown: Mapping[str, str]
) -> None:
    observed = set(without_distribution(inputs))
    if blocked := [target for target, names in members.items() if observed.intersection(names)]:
        raise FloodgateError(
            f"{quote_names(blocked)} cannot get an index, because it is only observed and has no "
            "distribution. Declare one for it."
        )
    for factor in inputs.factors:
        whole = set(factor.names)
        split = [target for target, names in members.items() if set() < whole & {*names} < whole]
        if split and not factor.separable:
            label = joined_name([shown[name] for name in factor.names])
            raise FloodgateError(
                f"{quote_names(split)} cannot get an index of its own, because "
                f"{quote_names(factor.names)} depend on each other. Ask for them together, as "
                f'"{label}".'
            )
