"""From what a simulator gave to outputs with names, the same in every run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from floodgate_torch.basics.errors import quote_names
from floodgate_torch.basics.names import NameIndex, default_outputs, without_unit
from floodgate_torch.basics.seeds import Array

#: A column of such a name holds the positions of a series.
AXES = ("time", "t", "step", "day", "hour", "month", "year", "x", "z", "depth", "frequency")
#: A series may fall short of a wanted time by this share of its span, and by no more than a step.
_SHORT_BY = 1e-4


class RunFailed(Exception):
    """One run failed. The text completes the sentence "Run 7 ..."."""


class Unclear(RunFailed):
    """A run's output can be read in several ways, and so is not read.

    Attributes:
        text: What the program wrote, if it was one.
    """

    text = ""


class OtherSteps(Unclear):
    """It has outputs that the first good run had not, as when a solver chooses its own steps."""


class Interrupted(Exception):
    """A run was ended from outside, as by a scheduler, and so is to be made again."""


@dataclass(frozen=True)
class Wanted:
    """The outputs that the user named, and the times at which to take each series."""

    names: tuple[str, ...] = ()
    times: tuple[float, ...] = ()


@dataclass(frozen=True)
class Axis:
    """Where the steps of a series lie, (rows, steps)."""

    name: str
    positions: Array

    @property
    def ends(self) -> list[str]:
        """Of the names of the steps."""
        return [f"{self.name}{position:.12g}" for position in self.positions[0]]

    def taken_at(self, times: Sequence[float], y: Array) -> Array:
        """Along straight lines between the steps, and never beyond them."""
        for own in self.positions:
            if not (np.diff(own) >= 0).all():
                raise RunFailed(f'gave a series whose "{self.name}" does not increase')
            slack = np.minimum(_SHORT_BY * (own[-1] - own[0]), 1.01 * np.diff(own)[[0, -1]])
            if times[0] < own[0] - slack[0] or times[-1] > own[-1] + slack[1]:
                raise RunFailed(
                    f'gave a series whose "{self.name}" runs from {own[0]:g} to {own[-1]:g}, and '
                    f"not from {times[0]:g} to {times[-1]:g}"
                )
        return np.array([np.interp(times, *row) for row in zip(self.positions, y, strict=True)])


@dataclass(frozen=True)
class Given:
    """What a simulator gave for some runs.

    Attributes:
        values: Numbers without names, (rows, count); or name -> (rows, steps).
        axes: For each series that came with one.
    """

    values: Array | Mapping[str, Array]
    axes: Mapping[str, Axis] = field(default_factory=dict)

    def with_axis(self, wanted: Wanted) -> "Given":
        """If times are wanted: a series named as an axis is that of the others of its length."""
        if not wanted.times or not isinstance(self.values, Mapping):
            return self
        free = [name for name in self.values if name not in self.axes and name not in wanted.names]
        named = [name for axis in AXES for name in free if without_unit(name) == axis]
        for name in named:
            axis = Axis(without_unit(name), self.values[name])
            rest = {other: y for other, y in self.values.items() if other != name}
            along = [
                o for o, y in rest.items() if y.shape == axis.positions.shape and y.shape[1] > 1
            ]
            if along:
                return Given(rest, dict.fromkeys(along, axis) | dict(self.axes))
        return self

    def named(self, wanted: Wanted, expected: Sequence[str]) -> tuple[tuple[str, ...], Array]:
        """The outputs' names, and their values, (rows, outputs).

        Args:
            expected: Those of the earlier runs, if any.
        """
        given = self.with_axis(wanted)
        if wanted.times and not given.axes:
            raise Unclear(
                "gave no series with its times. They must be a table's first column, or be "
                'named "time"'
            )
        if isinstance(given.values, Mapping):
            names, y = given._chosen(given.values, wanted, expected)
        else:
            names, y = _by_position(given.values.shape[1], wanted.names, expected), given.values
        return (tuple(expected), in_order(names, y, expected)) if expected else (names, y)

    def _chosen(
        self, values: Mapping[str, Array], wanted: Wanted, expected: Sequence[str]
    ) -> tuple[tuple[str, ...], Array]:
        asked, known, named = wanted.names, set(expected), []
        for name in asked or values:
            key = _key_for(name, list(values), asked) if asked else name
            y, axis = values[key], self.axes.get(key)
            if axis and wanted.times:
                y, axis = axis.taken_at(wanted.times, y), Axis(axis.name, np.array([wanted.times]))
            named.append((step_names(name, y.shape[1], axis.ends if axis else ()), y))
        if known and not asked:
            named = [(names, y) for names, y in named if known.intersection(names)] or named
        if not any(names for names, _ in named):
            raise RunFailed("gave no numbers")
        return tuple(n for names, _ in named for n in names), np.hstack([y for _, y in named])


def _key_for(name: str, keys: list[str], asked: Sequence[str]) -> str:
    found = NameIndex(keys, asked).find(name)
    if len(found) != 1:
        kind, how_many = (Unclear, "more than one") if found else (RunFailed, "no")
        raise kind(f'gave {how_many} value for "{name}"; it gave {quote_names(keys)}')
    return keys[found[0]]


def step_names(name: str, count: int, steps: Sequence[str] = ()) -> list[str]:
    """
    >>> step_names("flow", 1), step_names("flow", 2)
    (['flow'], ['flow_1', 'flow_2'])
    """
    ends = steps or range(1, count + 1)
    return [name] if count == 1 else [f"{name}_{end}" for end in ends]


def _by_position(count: int, asked: Sequence[str], expected: Sequence[str]) -> tuple[str, ...]:
    if not count:
        raise RunFailed("gave no numbers")
    if len(asked) == 1:
        return tuple(step_names(asked[0], count))
    names = tuple(asked or expected) or default_outputs(count)
    if len(names) != count:
        raise RunFailed(
            f"gave {count:,} numbers for the {len(names):,} outputs {quote_names(names)}"
        )
    return names


def in_order(names: Sequence[str], y: Array, expected: Sequence[str]) -> Array:
    """The columns of `y` in the expected order. Other outputs than those fail the run."""
    if tuple(names) == tuple(expected):
        return y
    place, wanted = {name: column for column, name in enumerate(names)}, set(expected)
    if extra := [name for name in names if name not in wanted]:
        raise OtherSteps(f"gave {quote_names(extra, 3)}, unlike the first good run")
    if missing := [name for name in expected if name not in place]:
        raise RunFailed(f"gave no value for {quote_names(missing, 3)}, unlike the first good run")
    return y[:, [place[name] for name in expected]]


def stand_for(asked: Sequence[str], outputs: Sequence[str]) -> bool:
    """Whether `outputs` are the asked ones, in order, each alone or as the steps of a series."""
    left = list(outputs)
    for name in asked:
        steps = [own for own in left if own.startswith(f"{name}_") and own not in asked]
        own = [name] if left[:1] == [name] else steps
        if not own or left[: len(own)] != own:
            return False
        del left[: len(own)]
    return not left
