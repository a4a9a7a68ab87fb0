"""The one planner: what some further runs should be, and what they are expected to gain.

It reads only a result, and its forecasts are rules of thumb. A poor choice costs width, and never
coverage.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from floodgate_torch.analysis.advice import NOISY, UNEXPLAINED, WITH_REFITS
from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.inference.guided_pairs import serves_question
from floodgate_torch.inputs.joint import Inputs, dependent_sets, fixed_inputs
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.questions.registry import checked_question
from floodgate_torch.results.answers import Interval
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import varying_outputs
from floodgate_torch.studies.allocation import Allocation, Group, Possibilities

#: So many repeats tell noise from roughness.
NOISE_PROBES = 12
#: They are made unasked once they are a small part of the runs, or if pairs find that a group
#: of small inputs has this share of the error.
_CHEAP_PROBES = 100
_SUSPECT_SHARE = 0.3
#: Fewer pairs of one group gain too little to be worth planning.
_FEWEST_PAIRS = 15
#: Pairs or runs for training may take these shares of the runs.
_PORTIONS = (1.0, 0.75, 0.5, 0.25, 0.1)
#: Groups are tried that may have these shares of the error, and so many numbers of single targets.
_GROUP_SHARES = np.geomspace(0.01, 0.6, 16)
_SINGLE_COUNTS = 8
#: No more targets get pairs of their own, and no more intervals are forecast.
_MOST_SINGLES = 32
_MOST_INTERVALS = 4096
#: A surrogate gives idle inputs small indices by chance. An index stands out from those at about
#: three times the median index, held between these multiples of the error over the runs.
_STANDS_OUT = (20, 40)
#: A target that stands out may well have this share of the error, but no more than the second
#: number times its index.
_SHARE_IF_REAL = 0.4
_MOST_FOR_INDEX = 30
#: This part of an index that does not stand out is taken to be real.
_REAL_PART = 0.25
#: The upper end of a share p from m pairs lies about `hypot(_UNSEEN / m, sqrt(_SCATTER p / m))`
#: above it, and an interval for one target's share is about `_BOTH_ENDS / sqrt(m)` wide.
_UNSEEN = 4.2
_SCATTER = 6.0
_BOTH_ENDS = 2.8
#: A surrogate begins to learn at about so many runs. Its error since then gives the rate at which
#: it goes on.
_FIRST_LESSON = 10
#: The two margins of an event's index allow for about so many misjudged runs.
_FLIPS = 7
#: A run near an event's limit teaches the surrogate as much as so many random runs.
_WORTH_NEAR_LIMIT = 3.0
#: The advice tries these numbers of runs, up to this multiple of those that there are.
_ROUND_NUMBERS = [step * 10**power for power in range(1, 7) for step in (2, 3, 4, 6, 8, 10, 15)]
_MOST_GROWTH = 100
#: These options ask about other distributions than those that new runs are drawn from.
_CHANGES = ("within", "under")


class _Measured(NamedTuple):
    """The number of a group's pairs so far, and the share of the error that they show."""

    pairs: int
    share: float


class _Outlook(NamedTuple):
    """A group's expected share of the error, and the intervals of its members and of itself."""

    share: float
    inside: Mask
    same: Mask


class Planner:
    """Chooses among ways to spend some runs, by forecasting each interval that is still open.

    Args:
        goal: The width that every interval is to reach, if there is one.

    Attributes:
        outputs: The outputs that have open intervals.
        widths: The widths of those intervals. With a threshold, they are those behind the verdicts.
    """

    def __init__(
        self, result: ResultRecord, inputs: Inputs, can: Possibilities, goal: float | None = None
    ) -> None:
        self._result = result
        self._inputs = inputs
        self._can = can
        self._goal = goal
        self._settings = question_of(result)
        indices = checked_question(inputs, self._settings)[1]
        self._targets = {name: frozenset(columns) for name, columns in indices.targets.items()}

        self.outputs, self._rows, self.widths = self._open_intervals()
        rows = self._rows
        self._is_total = np.array([row.index == "total" for row in rows])
        self._errors = np.array(
            [min(1, result.surrogate_error.get(row.output) or 0) for row in rows]
        )
        self._flips = np.array([self._flip(row.output) for row in rows])
        self._events = self._flips > 0
        places = {name: place for place, name in enumerate(self._targets)}
        self._target_of_row = np.array([places.get(row.input, -1) for row in rows])
        noise = [result.noise[name] for name in self.outputs if name in result.noise]
        self._noise = max((share.estimate or 0 for share in noise), default=0.0)
        self._is_noisy = any(counts_as_noise(result, name) for name in self.outputs)

        # Verdicts that hold together share alpha, which makes their margins wider.
        statements = len(result.intervals) if result.screening and goal is None else 1
        self._caution = math.log(2 * statements / result.alpha) / math.log(2 / 0.05)
        self._sampling_widths = np.minimum(self.widths, self._widths_without_gap())
        self._earlier = self._earlier_pairs()
        self._outlooks: dict[Group, _Outlook] = {}
        self._spans = self._spans_after(())

    def allocate(self, runs: int) -> Allocation:
        """Choose the allocation with the best forecast. A tie goes to random runs."""
        return min(self._allocations(runs), key=self._cost)

    def forecast(self, allocation: Allocation) -> Array:
        """Forecast the `widths` once the runs are in."""
        runs = self._result.rows
        random = allocation.fresh + allocation.repeats * (not allocation.probes)
        lessons = random + _WORTH_NEAR_LIMIT * allocation.training * self._events
        progress = -np.log(np.maximum(self._errors, 1e-12)) / math.log(max(runs / _FIRST_LESSON, 2))
        learning = np.minimum(progress, 0.5 if self._is_noisy else WITH_REFITS)
        from_error = (self.widths - self._sampling_widths) * (1 + lessons / runs) ** -learning
        from_sampling = self._sampling_widths * (1 + random / runs) ** -np.maximum(learning, 0.5)
        spans = self._spans_after(allocation.pairs)
        return np.asarray(from_sampling + from_error * spans / self._spans)

    def halved(self, allocation: Allocation) -> int:
        """Count the open intervals that some runs are expected to halve."""
        return int((self.forecast(allocation) <= self.widths / 2).sum())

    def runs_to_halve(self) -> int | None:
        """Find a round number of runs that should halve most of the open intervals."""
        for runs in _ROUND_NUMBERS:
            if runs > _MOST_GROWTH * self._result.rows:
                break
            if 2 * self.halved(self.allocate(runs)) > len(self.widths):
                return runs
        return None

    def gain_in_words(self, allocation: Allocation) -> str:
        """Say what the runs are expected to gain, in the intervals that they are for."""
        after = self.forecast(allocation)
        paired = self._spans_after(allocation.pairs) < self._spans
        sentences = []
        others = "other unsettled" if paired.any() else "unsettled"
        for rows, kind in ((paired, "targeted"), (~paired, others)):
            if rows.any():
                subject = (
                    f"{rows.sum():,} {kind} intervals" if rows.sum() > 1 else f"{kind} interval"
                )
                before, expected = (f"{width[rows].mean():.2g}" for width in (self.widths, after))
                change = f"narrow from {before} to" if before != expected else "stay at"
                sentences.append(f"The {subject} should {change} about {expected}.")
        screenings = self._result.screening.values() if self._goal is None else ()
        if any("undecided" in screening.verdicts.values() for screening in screenings):
            sentences.append("They are the wider intervals that decide the verdicts.")
        return " ".join([*sentences, "These widths are averages, and the forecast is rough."])

    def _open_intervals(self) -> tuple[list[str], list[Interval], Array]:
        """Pick the intervals to work on: those too wide or undecided, or else all."""
        result = self._result
        errors = {name: result.surrogate_error.get(name) or 0 for name in varying_outputs(result)}
        outputs = set(errors)
        if self._goal is None:
            outputs = {name for name in errors if errors[name] < UNEXPLAINED} or outputs
        # Of very many outputs, the widest stand for all.
        widest_first = sorted(sorted(outputs), key=lambda name: -result.width[name].mean)
        outputs = set(widest_first[: max(1, _MOST_INTERVALS // len(self._targets))])
        rows = [row for row in result.intervals if row.output in outputs]
        widths = np.array([row.upper - row.lower for row in rows])
        is_open = widths > (self._goal or 0)
        if result.screening and self._goal is None:
            for place, row in enumerate(rows):
                screening = result.screening[row.output]
                is_open[place] = (
                    row.index == "total" and screening.verdicts[row.input] == "undecided"
                )
                if is_open[place]:
                    widths[place] = np.diff(screening.intervals[row.input])[0]
        if not is_open.any():
            is_open[:] = True
        rows = list(compress(rows, is_open))
        return list(dict.fromkeys(row.output for row in rows)), rows, widths[is_open]

    def _flip(self, output: str) -> float:
        """Give `1 / (p (1 - p))` for an event of probability p, and 0 for any other output."""
        summary = self._result.summaries.get(output)
        chance = (summary.mean.estimate or 0) if summary and summary.event else 0
        return 1 / (chance * (1 - chance)) if 0 < chance < 1 else 0.0

    def _widths_without_gap(self) -> Array:
        """Estimate how wide each interval would be if its share of the error were known."""
        result = self._result
        index = np.clip([row.estimate or 0 for row in self._rows], 0, 1)
        spread = np.sqrt(index * (1 - index))
        sampling = 8 * np.sqrt(self._caution * (self._errors + self._noise) / result.rows) * spread
        blind_spot = self._caution * (result.blind_spot or 0) * result.allows_for_unseen
        # One misjudged run moves an event's index by the inverse of the event's variance.
        by_flips = _FLIPS * self._flips / result.rows * self._caution
        return np.asarray(np.hypot(sampling, np.maximum(blind_spot * (1 + 9 * spread), by_flips)))

    def _earlier_pairs(self) -> dict[Group, _Measured]:
        """Find what the pairs so far have shown of each group, in the open outputs."""
        earlier = {}
        for note in filter(Code.GUIDED_PAIRS.matches, self._result.diagnostics):
            for entry in note.facts["groups"]:
                group = frozenset(map(self._inputs.names.index, entry["inputs"]))
                shares = [share for name, share in entry["shares"].items() if name in self.outputs]
                if shares:
                    earlier[group] = _Measured(entry["pairs"], float(np.mean(shares)))
        return earlier

    @cached_property
    def _suspicions(self) -> dict[str, float]:
        """Guess each target's share of the error from its index, and from earlier pairs."""
        guesses: dict[str, float] = {}
        by_output: dict[str, dict[str, float]] = defaultdict(dict)
        for row in self._result.intervals:
            if row.index == "total" and row.output in self.outputs:
                by_output[row.output][row.input] = max(row.estimate or 0, 0)
        for output, indices in by_output.items():
            by_chance = (self._result.surrogate_error.get(output) or 0) / self._result.rows
            shares = _guessed_shares(np.array(list(indices.values())), by_chance)
            for name, share in zip(indices, shares.tolist(), strict=True):
                guesses[name] = max(guesses.get(name, 0), share)

        # What a group has beyond the smaller ones falls to its other members, half of it evenly.
        measured: dict[str, float] = {}
        for group in sorted(self._earlier, key=len):
            members = [name for name in guesses if self._targets[name] <= group]
            others = [name for name in members if name not in measured]
            rest = max(
                0, self._earlier[group].share - sum(measured.get(name, 0) for name in members)
            )
            total = sum(guesses[name] for name in others) + 1e-12
            measured |= {
                name: rest * (guesses[name] / total + 1 / len(others)) / 2 for name in others
            }
        return guesses | measured

    def _outlook_of(self, group: Group) -> _Outlook:
        if group not in self._outlooks:
            members = [name for name, columns in self._targets.items() if columns <= group]
            guess = sum(self._suspicions.get(name, 0) for name in members)
            self._outlooks[group] = _Outlook(
                share=self._earlier[group].share if group in self._earlier else guess,
                inside=self._rows_of(members),
                same=self._rows_of([name for name in members if self._targets[name] == group]),
            )
        return self._outlooks[group]

    def _rows_of(self, targets: Sequence[str]) -> Mask:
        """Mark the total indices of some targets."""
        is_named = np.isin(list(self._targets), targets)
        return np.asarray(is_named[self._target_of_row] & self._is_total)

    def _spans_after(self, pairs: Sequence[tuple[Group, int]]) -> Array:
        """Forecast how much of the surrogate's error each interval spans, with further pairs."""
        counts = Counter({group: count for group, (count, _) in self._earlier.items()})
        counts.update(dict(pairs))
        spans = np.ones(len(self._rows))
        noise_known = bool(self._result.noise or pairs)
        for group, count in counts.items():
            worth = count / self._caution
            share, inside, same = self._outlook_of(group)
            with_noise = share + self._noise / np.maximum(self._errors, 1e-12)
            unseen = _UNSEEN / worth * self._result.allows_for_unseen
            upper = share + np.hypot(unseen, np.sqrt(_SCATTER * with_noise / worth))
            spans = np.where(inside, np.minimum(spans, upper), spans)
            if noise_known:
                both_ends = _BOTH_ENDS / math.sqrt(min(worth, self._result.blocks))
                spans = np.where(same, np.minimum(spans, both_ends), spans)
        return np.maximum(spans, 1e-3)

    def _cost(self, allocation: Allocation) -> float:
        """Judge a forecast by its mean width. With a goal, the widest interval counts as much."""
        enough = self._goal or (self._settings.threshold or 0) / 2
        widths = np.maximum(self.forecast(allocation), enough)
        return float(widths.mean() + (widths.max() if self._goal else 0))

    def _allocations(self, runs: int) -> Iterator[Allocation]:
        """Yield the ways to spend so many runs that are worth a forecast."""
        yield self._filled(Allocation(), runs)
        if not self._can.guidance:
            return
        for count in dict.fromkeys(int(portion * runs) for portion in _PORTIONS):
            if self._events.any() and self._result.provenance["folds"] > 1:
                yield self._filled(Allocation(training=count), runs)
            for groups in self.groups_to_try:
                probes = self._probes_for(groups, runs)
                per_group = min(count, runs - probes) // len(groups)
                if per_group >= _FEWEST_PAIRS:
                    pairs = tuple((group, per_group) for group in groups)
                    yield self._filled(Allocation(pairs=pairs), runs)

    def _filled(self, allocation: Allocation, runs: int) -> Allocation:
        """Spend the rest on random runs. Under noise, every point is to have a repeat."""
        rest = runs - allocation.pair_count - allocation.training
        if self._is_noisy and self._can.repeats:
            repeats = min(rest, (rest + self._can.unrepeated) // 2)
            return replace(allocation, fresh=rest - repeats, repeats=repeats)
        probes = self._probes_for([group for group, _ in allocation.pairs], runs)
        probes *= probes <= rest
        return replace(allocation, fresh=rest - probes, repeats=probes, probes=bool(probes))

    def _probes_for(self, groups: Sequence[Group], runs: int) -> int:
        """Count the repeats that should look for noise, beside pairs of these groups."""
        result = self._result
        if result.noise or not self._can.repeats or self._can.unrepeated < NOISE_PROBES:
            return 0
        codes = Code.LIKELY_NOISE, Code.NOISE_IN_PAIRS
        looks_noisy = any(code.matches(note) for code in codes for note in result.diagnostics)
        # Pairs that find little show that there is little noise too.
        in_doubt = looks_noisy and (not groups or runs >= _CHEAP_PROBES)
        unexplained = any(
            share > _SUSPECT_SHARE and len(group) > 1 for group, (_, share) in self._earlier.items()
        )
        # Pairs give no lower end until the noise is known.
        wants_lower_ends = any(group in self._targets.values() for group in groups)
        return NOISE_PROBES * (in_doubt or unexplained or wants_lower_ends)

    @cached_property
    def _allows_pairs(self) -> bool:
        result = self._result
        # A large map leaves no room for a pool of runs, and noise would drown what pairs show.
        suits = not result.cells and self._noise <= self._errors.max()
        asked = serves_question(AnalysisSettings.model_construct(**result.settings))
        return self._can.pairs and asked and suits and bool(self._is_total.any())

    @cached_property
    def groups_to_try(self) -> list[list[Group]]:
        """List groups of the least suspect targets, and then the widest targets one by one."""
        if not self._allows_pairs:
            return []
        smallest_first = sorted(self._suspicions, key=self._suspicions.__getitem__)
        # Each group is the largest that is expected to stay within some share of the error.
        shares = np.cumsum([self._suspicions[name] for name in smallest_first])
        counts = np.unique(np.searchsorted(shares, _GROUP_SHARES))
        groups = [self._redrawable(smallest_first[:count]) for count in counts]
        choices = [[group] for group in dict.fromkeys([*self._earlier, *groups]) if group]

        widest_first = [self._rows[row] for row in np.argsort(-self.widths)]
        names = dict.fromkeys(row.input for row in widest_first if row.index == "total")
        singles = list(dict.fromkeys(filter(None, (self._redrawable([name]) for name in names))))
        singles = singles[:_MOST_SINGLES]
        counts = np.unique(np.linspace(0, len(singles), _SINGLE_COUNTS).round().astype(int))
        return choices + [singles[:count] for count in counts if count]

    def _redrawable(self, targets: Sequence[str]) -> Group:
        """Join some targets, without the inputs that depend on one that stays.

        The group is empty unless a pair would keep some input and change a continuous one, by which
        its new run can be told from the old.
        """
        inputs = self._inputs
        group = frozenset().union(*(self._targets[name] for name in targets))
        for linked in dependent_sets(inputs):
            if not group.issuperset(linked):
                group = group.difference(linked)
        varying = set(inputs.names) - set(fixed_inputs(inputs))
        keeps_some = len(group) < len(varying)
        return (
            group if keeps_some and any(inputs.marginals[j].continuous for j in group) else Group()
        )


def _guessed_shares(indices: Array, by_chance: float) -> Array:
    """Guess each target's share of one output's error, which is `by_chance` times the runs."""
    level = np.clip(3 * np.median(indices), *np.multiply(_STANDS_OUT, by_chance + 1e-12))
    odds = (indices / level) ** 6
    is_real = odds / (1 + odds)
    risk = np.minimum(_SHARE_IF_REAL * is_real, _MOST_FOR_INDEX * indices)
    return np.asarray(indices * np.maximum(_REAL_PART, is_real) + risk)


def question_of(result: ResultRecord) -> AnalysisSettings:
    """Give the question that a result answers, but under the study's own distributions."""
    whole_range = {name: value for name, value in result.settings.items() if name not in _CHANGES}
    return AnalysisSettings.checked(whole_range, "result.json")


def counts_as_noise(result: ResultRecord, output: str) -> bool:
    """Tell whether repeats show noise in an output that is not surely slight beside the error."""
    noise = result.noise.get(output)
    slight = (result.surrogate_error.get(output) or 0) / 4
    return bool(noise and noise.estimate > NOISY and noise.smooth_upper > slight)
