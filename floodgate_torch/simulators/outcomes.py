"""What comes back from a simulator: outputs, which every run names alike, or a failure."""

import time
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from floodgate_torch.basics.errors import quote_names
from floodgate_torch.basics.names import NameIndex, default_outputs, without_unit
from floodgate_torch.basics.seeds import Array

#: A column with one of these names holds the positions of a series.
AXIS_NAMES = ("time", "t", "step", "day", "hour", "month", "year", "x", "z", "depth", "frequency")
#: A series may fall short of a wanted time by this share of its span, and by no more than a step.
_SHORTFALL = 1e-4

Names = tuple[str, ...]


class RunFailed(Exception):
    """One run failed. The message completes the sentence "Run 7 ..."."""


class UnclearOutput(RunFailed):
    """A run's output can be read in several ways, and so is not read.

    Attributes:
        text: An excerpt of what the program wrote. It is empty for a function.
    """

    text = ""


class OtherSteps(UnclearOutput):
    """A run has outputs that the first good run lacked, as when a solver chooses its steps."""


class Interrupted(Exception):
    """A run was ended from outside, as by a scheduler, and so is to be made again."""


@dataclass(frozen=True)
class OutputRequest:
    """The outputs that the user named, and the times at which to take each series."""

    names: Names = ()
    times: tuple[float, ...] = ()


@dataclass(frozen=True)
class Axis:
    """The positions of a series' steps, (rows, steps)."""

    name: str
    positions: Array

    def interpolate(self, y: Array, times: Sequence[float]) -> Array:
        """Take the series at `times`, along straight lines between its steps and never beyond."""
        for steps in self.positions:
            gaps = np.diff(steps)
            if not (gaps >= 0).all():
                raise RunFailed(f'gave a series whose "{self.name}" does not increase')
            early, late = np.minimum(_SHORTFALL * np.ptp(steps), 1.01 * gaps[[0, -1]])
            if times[0] < steps[0] - early or times[-1] > steps[-1] + late:
                raise RunFailed(
                    f'gave a series whose "{self.name}" runs from {steps[0]:g} to {steps[-1]:g}, '
                    f"and not from {times[0]:g} to {times[-1]:g}"
                )
        return np.array([np.interp(times, *run) for run in zip(self.positions, y, strict=True)])


@dataclass(frozen=True)
class RawOutputs:
    """The numbers that a simulator gave for some runs, before they are matched to outputs.

    Attributes:
        series: The named numbers, each (rows, steps). A single number has one step.
        axes: The axis of each series that came with one.
        unnamed: The numbers, (rows, count), if the simulator gave no names.
    """

    series: Mapping[str, Array] = field(default_factory=dict)
    axes: Mapping[str, Axis] = field(default_factory=dict)
    unnamed: Array | None = None

    def with_axis(self, request: OutputRequest) -> "RawOutputs":
        """If times are wanted, make a series such as "time" the axis of others of its length."""
        if not request.times:
            return self
        free = [name for name in self.series if name not in (*self.axes, *request.names)]
        for name in [name for axis in AXIS_NAMES for name in free if without_unit(name) == axis]:
            others = dict(self.series)
            steps = others.pop(name)
            along = [other for other, y in others.items() if y.shape == steps.shape]
            if along and steps.shape[1] > 1:
                axes = dict.fromkeys(along, Axis(without_unit(name), steps))
                return RawOutputs(others, {**axes, **self.axes})
        return self

    def matched(self, request: OutputRequest, expected: Names) -> tuple[Names, Array]:
        """Return the outputs' names, and their values, (rows, outputs).

        Args:
            expected: The outputs of the earlier runs, if there were any.
        """
        raw = self.with_axis(request)
        if request.times and not raw.axes:
            raise UnclearOutput(
                "gave no series with its times. They must be a table's first column, or be "
                'named "time"'
            )
        if raw.unnamed is None:
            names, y = raw._by_name(request, expected)
        else:
            y = raw.unnamed
            names = _names_by_position(y.shape[1], request.names, expected)
        return (expected, in_order(names, y, expected)) if expected else (names, y)

    def _by_name(self, request: OutputRequest, expected: Names) -> tuple[Names, Array]:
        chosen = [self._steps_of(name, request) for name in request.names or self.series]
        if expected and not request.names:
            # A run may print more than the first one did, such as a warning with a number in it.
            known = set(expected)
            chosen = [(steps, y) for steps, y in chosen if known.intersection(steps)] or chosen
        names = tuple(name for steps, _ in chosen for name in steps)
        if not names:
            raise RunFailed("gave no numbers")
        return names, np.hstack([y for _, y in chosen])

    def _steps_of(self, name: str, request: OutputRequest) -> tuple[Names, Array]:
        """Return the names and the values of one series' steps."""
        key = _key_for(name, list(self.series), request.names) if request.names else name
        y = self.series[key]
        axis = self.axes.get(key)
        if axis is None:
            return _step_names(name, range(1, y.shape[1] + 1)), y
        if request.times:
            y = axis.interpolate(y, request.times)
        positions = request.times or axis.positions[0]
        return _step_names(name, [f"{axis.name}{position:.12g}" for position in positions]), y


def _key_for(name: str, keys: list[str], asked: Names) -> str:
    matches = NameIndex(keys, asked).find(name)
    if not matches:
        raise RunFailed(f'gave no value for "{name}"; it gave {quote_names(keys)}')
    if len(matches) > 1:
        raise UnclearOutput(f'gave more than one value for "{name}"; it gave {quote_names(keys)}')
    return keys[matches[0]]


def _step_names(name: str, steps: Sequence[object]) -> Names:
    """Name a series' steps. A single step keeps the name of the series.

    >>> _step_names("flow", [1]), _step_names("flow", [1, 2])
    (('flow',), ('flow_1', 'flow_2'))
    """
    return (name,) if len(steps) == 1 else tuple(f"{name}_{step}" for step in steps)


def _names_by_position(count: int, asked: Names, expected: Names) -> Names:
    if not count:
        raise RunFailed("gave no numbers")
    if len(asked) == 1:
        return _step_names(asked[0], range(1, count + 1))
    names = asked or expected or default_outputs(count)
    if len(names) != count:
        raise RunFailed(
            f"gave {count:,} numbers for the {len(names):,} outputs {quote_names(names)}"
        )
    return names


def in_order(names: Names, y: Array, expected: Names) -> Array:
    """Put the columns of `y` in the expected order. Any other set of outputs fails the run."""
    if names == expected:
        return y
    columns = {name: column for column, name in enumerate(names)}
    known = set(expected)
    if extra := [name for name in names if name not in known]:
        raise OtherSteps(f"gave {quote_names(extra, 3)}, unlike the first good run")
    if missing := [name for name in expected if name not in columns]:
        raise RunFailed(f"gave no value for {quote_names(missing, 3)}, unlike the first good run")
    return y[:, [columns[name] for name in expected]]


def are_asked_outputs(outputs: Sequence[str], asked: Sequence[str]) -> bool:
    """Say whether `outputs` are the asked ones, in order, each alone or as a series' steps."""
    remaining = list(outputs)
    for name in asked:
        steps = [step for step in remaining if step.startswith(f"{name}_") and step not in asked]
        if remaining[:1] == [name]:
            steps = [name]
        if not steps or remaining[: len(steps)] != steps:
            return False
        del remaining[: len(steps)]
    return not remaining


@dataclass(frozen=True)
class Batch:
    """The outputs of some consecutive runs.

    Attributes:
        start: The row of the first of them in the design.
        outputs: The outputs' names. There are none if the runs failed before any were known.
        y: The values, (rows, outputs), with NaN where a run failed.
        failures: Why each failed run failed, by its row in the design.
        seconds: How long the runs took together.
    """

    start: int
    outputs: Names
    y: Array
    failures: dict[int, RunFailed] = field(default_factory=dict)
    seconds: float = 0.0

    @classmethod
    def failed(cls, start: int, outputs: Names, failure: RunFailed, rows: int = 1) -> Self:
        # A copy has no traceback, which would keep the simulator's variables alive.
        failures = dict.fromkeys(range(start, start + rows), copy(failure))
        return cls(start, outputs, np.full((rows, len(outputs)), np.nan), failures)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Join consecutive batches that have the same outputs."""
        failures = {row: failure for part in parts for row, failure in part.failures.items()}
        y = np.vstack([part.y for part in parts])
        return cls(parts[0].start, parts[0].outputs, y, failures)

    @property
    def stop(self) -> int:
        return self.start + len(self.y)

    @property
    def gave_numbers(self) -> bool:
        return bool(np.isfinite(self.y).any())

    def reasons(self) -> dict[int, str]:
        """Give the reason for each run that lacks a value, by its row in the design."""
        reasons = {row: str(failure) for row, failure in self.failures.items()}
        lacking = ~np.isfinite(self.y)
        for offset in np.flatnonzero(lacking.any(axis=1)).tolist():
            if self.start + offset not in reasons:
                names = [self.outputs[column] for column in np.flatnonzero(lacking[offset])]
                reasons[self.start + offset] = f"gave no finite number for {quote_names(names, 3)}"
        return reasons


#: A runner takes a first row, the inputs (rows, inputs), and the outputs' names if they are known.
#: It makes those runs, or the first few of them. It is what the workers are sent.
Runner = Callable[[int, Array, Names], Batch]


def timed(runner: Runner, start: int, x: Array, expected: Names) -> Batch:
    """Call the runner, and record its time. Workers import this module, so it stays light."""
    began = time.perf_counter()
    batch = runner(start, x, expected)
    return replace(batch, seconds=time.perf_counter() - began)
