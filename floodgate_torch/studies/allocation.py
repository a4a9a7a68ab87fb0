"""The kinds of further runs: which of them a study allows, and how many of each to make."""

from dataclasses import dataclass

from floodgate_torch.basics.errors import quote_names
from floodgate_torch.inputs.joint import Inputs

#: The columns that a guided pair redraws.
Group = frozenset[int]


@dataclass(frozen=True)
class Allocation:
    """How many runs of each kind to make.

    Attributes:
        pairs: For each group of columns to redraw, the number of guided pairs.
        training: The runs near the limit of an event, which only train the surrogate.
        probes: Whether the repeats are only to look for noise.
    """

    fresh: int = 0
    repeats: int = 0
    pairs: tuple[tuple[Group, int], ...] = ()
    training: int = 0
    probes: bool = False

    @property
    def pair_count(self) -> int:
        return sum(count for _, count in self.pairs)

    def purposes(self, inputs: Inputs) -> list[tuple[int, str]]:
        """List the number of runs of each kind, in the order of their file, with what it is for."""
        repeats = "to look for noise" if self.probes else "which measure the noise"
        purposes = [
            (self.fresh, "fresh random runs"),
            (self.repeats, f"repeats of other runs with new seeds, {repeats}"),
        ]
        for group, count in self.pairs:
            names = [inputs.names[column] for column in sorted(group)]
            redrawn = f"{len(names)} inputs ({quote_names(names, 3)})" if names[3:] else None
            purposes.append(
                (count, f"old runs with {redrawn or quote_names(names)} redrawn, as guided pairs")
            )
        purposes.append((self.training, "runs near an event's limit, which only train"))
        return [(count, purpose) for count, purpose in purposes if count]


@dataclass(frozen=True)
class Possibilities:
    """What the study's runs allow, beside fresh runs.

    Attributes:
        pairs: Whether an old run can be told from all others.
        repeats: Whether the guards will find a repeat, wherever it stands.
        guidance: Whether the surrogate can be had again, to guide pairs and runs for training.
        unrepeated: The number of points that have just one run.
    """

    pairs: bool
    repeats: bool
    guidance: bool
    unrepeated: int
