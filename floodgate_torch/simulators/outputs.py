"""From what a simulator gave to outputs with names, the same in every run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from floodgate_torch.basics.errors import listing
from floodgate_torch.basics.names import NameIndex, default_outputs
from floodgate_torch.basics.seeds import Array


class RunFailed(Exception):
    """One run failed. The text completes the sentence "Run 7 ..."."""


@dataclass(frozen=True)
class Given:
    """What a simulator gave for some runs.

    Attributes:
        values: Numbers without names, (rows, count); or name -> (rows, steps).
        steps: The ends of the names of a series' steps, if it came with its axis.
    """

    values: Array | Mapping[str, Array]
    steps: Sequence[str] = field(default_factory=tuple)

    def named(self, asked: Sequence[str], expected: Sequence[str]) -> tuple[tuple[str, ...], Array]:
        """The outputs' names, and their values, (rows, outputs).

        Args:
            asked: The user's names, if any. That of a series stands for all its steps.
            expected: Those of the earlier runs, if any.
        """
        if isinstance(self.values, Mapping):
            names, y = self._chosen(self.values, asked, expected)
        else:
            names, y = _by_position(self.values.shape[1], asked, expected), self.values
        return (tuple(expected), in_order(names, y, expected)) if expected else (names, y)

    def _chosen(
        self, values: Mapping[str, Array], asked: Sequence[str], expected: Sequence[str]
    ) -> tuple[tuple[str, ...], Array]:
        keys, known = list(values), set(expected)
        if asked:
            pairs = [(name, values[_key_for(name, keys, asked)]) for name in asked]
        else:
            pairs = list(values.items())
        named = [(step_names(name, y.shape[1], self.steps), y) for name, y in pairs]
        if known and not asked:
            named = [(names, y) for names, y in named if known.intersection(names)] or named
        if not any(names for names, _ in named):
            raise RunFailed("gave no numbers")
        return tuple(n for names, _ in named for n in names), np.hstack([y for _, y in named])


def _key_for(name: str, keys: list[str], asked: Sequence[str]) -> str:
    found = NameIndex(keys, asked).find(name)
    if len(found) != 1:
        how_many = "more than one" if found else "no"
        raise RunFailed(f'gave {how_many} value for "{name}"; it gave {listing(keys)}')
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
        raise RunFailed(f"gave {count:,} numbers for the {len(names):,} outputs {listing(names)}")
    return names


def in_order(names: Sequence[str], y: Array, expected: Sequence[str]) -> Array:
    """The columns of `y` in the expected order. Other outputs than those fail the run."""
    if tuple(names) == tuple(expected):
        return y
    place, wanted = {name: column for column, name in enumerate(names)}, set(expected)
    if missing := [name for name in expected if name not in place]:
        raise RunFailed(f"gave no value for {listing(missing, 3)}, unlike the first good run")
    if extra := [name for name in names if name not in wanted]:
        raise RunFailed(f"gave {listing(extra, 3)} too, unlike the first good run")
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
