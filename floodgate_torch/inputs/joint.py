"""The joint law of a simulator's inputs."""

import os
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.names import checked_names, name_positions
from floodgate_torch.basics.seeds import Array
from floodgate_torch.files.reading import PathLike, existing, or_example, require_version
from floodgate_torch.files.yaml_files import read_yaml
from floodgate_torch.inputs import salib
from floodgate_torch.inputs.censored_copula import CensoredCopula
from floodgate_torch.inputs.dependence import Correlation, correlation_triples, joint_samples
from floodgate_torch.inputs.designs import Design
from floodgate_torch.inputs.draft import Draft, checked_draft
from floodgate_torch.inputs.factors import ConditionalSampler, Copula, Factor, JointSample, Sampled
from floodgate_torch.inputs.marginals import Marginal, build_marginal
from floodgate_torch.inputs.migrations import with_oldest_format
from floodgate_torch.inputs.mixtures import Mixture, MixtureSettings
from floodgate_torch.inputs.tied import checked_ties

#: Version 2 added `joint`, `draft`, `clip` and the laws `empirical` and `constant`. Version 3 added
#: `mixtures`, `pareto`, the ends of `lognormal`, and correlations of laws that are not continuous.
#: Version 4 added `labels` and `units`, and version 5 `tied`.
FORMAT = 5


@dataclass(frozen=True, eq=False, repr=False)
class Inputs:
    """Named inputs and their distributions, from `from_dict`, `from_file` or `from_data`."""

    names: tuple[str, ...]
    marginals: tuple[Marginal, ...]
    correlation: Correlation = ()
    groups: dict[str, list[str]] = field(default_factory=dict)
    sampler: ConditionalSampler | None = None
    #: Stays true in stored inputs, which cannot carry the sampler's code.
    has_sampler: bool = False
    joint: tuple[JointSample, ...] = ()
    #: Set as long as some distribution is only a draft.
    draft: Draft | None = None
    mixtures: tuple[Mixture, ...] = ()
    #: What figures and tables show for the name of an input, a group, an output or an axis.
    labels: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    #: For an input, the columns that always move with it. Its index bears their names too.
    tied: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def from_dict(
        cls,
        laws: Mapping[str, Any],
        *,
        correlation: Any = None,
        groups: Mapping[str, Sequence[str]] | None = None,
        sampler: ConditionalSampler | None = None,
        mixtures: Sequence[Mapping[str, Any]] | None = None,
        labels: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
    ) -> "Inputs":
        """Declare the inputs.

        Args:
            laws: Name -> `{"dist": ..., parameters}` or a SciPy distribution; or a SALib problem.
            correlation: A Gaussian copula, as `(name, name, rho)` triples or a full matrix.
                These are correlations of the normal scores.
            groups: Name -> inputs that analysis treats together unless told otherwise.
            sampler: Any other dependence.
            mixtures: Shares that add up to a constant, each as `{"weights": {name: weight},
                "total": 100}`. They need no entry in `laws`.
            labels, units: The name of an input, a group or an output -> what figures show for it.

        >>> Inputs.from_dict({"load": {"dist": "uniform", "low": 0, "high": 400}}).names
        ('load',)
        """
        if not isinstance(laws, Mapping):
            raise FloodgateError(
                f"Expected a mapping from names to distributions, not {str(laws)[:60]}."
            )
        if salib.is_problem(laws):
            laws, problem_groups = salib.from_problem(laws)
            groups = groups or problem_groups
        listed = [mixtures] if isinstance(mixtures, Mapping | str) else mixtures or ()
        shares = [MixtureSettings.checked(each, "mixtures") for each in listed]
        laws = dict(laws) | {name: law for each in shares for name, law in each.marginals().items()}
        names = checked_names(laws, "input", limits.INPUTS)
        if sampler is not None and not isinstance(sampler, ConditionalSampler):
            raise FloodgateError("A sampler needs sample(rows, rng) and redraw(x, columns, rng).")
        if sampler is not None and (correlation is not None or shares):
            raise FloodgateError("Give a correlation or a mixture, or else a sampler, not both.")
        inputs = cls(
            names,
            tuple(map(build_marginal, names, laws.values())),
            correlation_triples(correlation, names),
            checked_groups(groups or {}, names),
            sampler,
            sampler is not None,
            mixtures=tuple(Mixture.of(each, names) for each in shares),
            labels=_checked_texts(labels, "labels"),
            units=_checked_texts(units, "units"),
        )
        inputs._check_dependence()
        return inputs

    @classmethod
    def from_file(cls, path: PathLike) -> "Inputs":
        """Read a YAML or JSON file that holds `inputs:`, or a SALib parameter file."""
        file = existing(or_example(Path(path)), "file of inputs")
        if file.suffix.lower() in (".yaml", ".yml", ".json"):
            content = read_yaml(file)
        else:
            content = salib.read_parameter_file(file)
        try:
            if isinstance(content, Mapping) and salib.is_problem(content):
                return cls.from_dict(content)
            return inputs_from_stored(content)
        except FloodgateError as error:
            raise FloodgateError(f"{file}: {error}") from None

    @classmethod
    def from_data(cls, data: Any, *, outputs: Sequence[str] = (), known: Any = None) -> "Inputs":
        """Draft the distributions from the runs. Results say so, and count the draft's error.

        Args:
            data: A pandas frame, a mapping from names to columns, or a (rows, inputs) array.
                Columns that number the runs or never change are set aside.
            outputs: Columns that are no inputs.
            known: Those of some of the inputs, which the draft completes.
        """
        # SciPy's fits and pandas take a second to import, and few callers need them.
        from floodgate_torch.inputs.drafting.from_frames import drafted_from_data

        declared = None if known is None else as_inputs(known).to_dict()
        return inputs_from_stored(drafted_from_data(data, outputs, declared))

    def to_dict(self) -> dict[str, Any]:
        """As plain data, laid out as in a file of inputs."""
        laws = dict(zip(self.names, self.marginals, strict=True))
        optional: dict[str, Any] = {
            "correlation": [list(triple) for triple in self.correlation],
            "groups": self.groups,
            "sampler": self.has_sampler,
            "mixtures": [mixture.to_dict() for mixture in self.mixtures],
            "draft": self.draft and self.draft.model_dump(mode="json", exclude_defaults=True),
            "joint": [sample.to_dict(laws) for sample in self.joint],
            "labels": self.labels,
            "units": self.units,
            "tied": self.tied,
        }
        version = {"format": self._version} if self._version > 1 else {}
        specs = {"inputs": {name: dict(law.spec) for name, law in laws.items()}}
        return version | specs | {key: value for key, value in optional.items() if value}

    def to_hashed_dict(self) -> dict[str, Any]:
        """Return the form of `to_dict` that stored hashes cover, whatever the present format."""
        return with_oldest_format(self.to_dict())

    @property
    def _version(self) -> int:
        """The oldest format that can hold it."""
        if self.tied:
            return 5
        if self.labels or self.units:
            return 4
        kinds = {law.kind for law in self.marginals}
        keys = {(law.spec["dist"], key) for law in self.marginals for key in law.spec}
        new_laws = keys & {("lognormal", "low"), ("lognormal", "high"), ("pareto", "shape")}
        if new_laws or any(isinstance(each, Mixture | CensoredCopula) for each in self.factors):
            return 3
        return 2 if kinds & {"clipped", "empirical", "constant"} or self.joint or self.draft else 1

    def sample(
        self, rows: int, seed: int = 0, *, design: str = "iid", block_size: int | None = None
    ) -> Array:
        """Draw a (rows, inputs) array. A categorical input is the position of its label.

        Args:
            rows: Number of runs. More rows with the same seed extend the same sequence.
            seed: Seed of the design.
            design: `iid`, or blocks of Latin hypercubes (`lhs`) or Sobol' points (`sobol`).
            block_size: Rows in a block; needed for `lhs` and `sobol`. Give the runs the same.
        """
        plan = Design.for_runs(rows, design, block_size, seed)
        if design != "iid" and block_size is None:
            raise FloodgateError(f'The design "{design}" needs a block_size.')
        return design_rows(self, plan, 0, rows)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return "\n".join(["Inputs:", *(f"  {name}: {law}" for name, law in self._summary())])

    def _repr_html_(self) -> str:
        cells = [(escape(name), escape(law)) for name, law in self._summary()]
        rows = "".join(f"<tr><th>{name}</th><td>{law}</td></tr>" for name, law in cells)
        head = "<tr><th>input</th><th>distribution</th></tr>"
        return f'<table class="tex2jax_ignore mathjax_ignore">{head}{rows}</table>'

    def _summary(self) -> list[tuple[str, str]]:
        lines = [(name, str(law)) for name, law in zip(self.names, self.marginals, strict=True)]
        lines += [(f"{a} with {b}", f"correlation {rho:g}") for a, b, rho in self.correlation]
        lines += [(each.label, f"together, from {len(each.rows):,} rows") for each in self.joint]
        lines += [
            (each.label, f"a mixture that adds up to {each.total:g}") for each in self.mixtures
        ]
        if self.draft:
            lines.append(
                ("draft", f"{quote_names(self.draft.inputs)}, from {self.draft.runs:,} runs")
            )
        return [*lines, ("dependence", "a custom sampler")] if self.has_sampler else lines

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        """The sets of inputs that depend on each other. All others stand alone."""
        if self.has_sampler:
            return (Sampled(self.names, list(range(len(self))), self.sampler),)
        columns, matrix = copula_matrix(self)
        names, laws = [self.names[j] for j in columns], [self.marginals[j] for j in columns]
        kind = Copula if all(law.continuous for law in laws) else CensoredCopula
        correlated = [kind(tuple(names), columns, laws, matrix)] if names else []
        return (*correlated, *self.joint, *self.mixtures)

    def _check_dependence(self) -> None:
        columns, matrix = copula_matrix(self)
        for column in columns:
            if self.marginals[column].kind in ("observed", "constant"):
                raise FloodgateError(
                    f'Input "{self.names[column]}" is correlated, so it needs a distribution that '
                    "varies."
                )
        counts = Counter(name for factor in self.factors for name in factor.names)
        if twice := [name for name, count in counts.items() if count > 1]:
            raise FloodgateError(
                f"{quote_names(twice)} is in a mixture, so it can depend on nothing else."
            )
        if columns and np.linalg.eigvalsh(matrix)[0] < 1e-10:
            raise FloodgateError(
                "The correlations are impossible together: their matrix is not positive definite."
            )


def copula_matrix(inputs: Inputs) -> tuple[list[int], Array]:
    """The correlated columns, and the correlation matrix of their normal scores."""
    involved = {name for triple in inputs.correlation for name in triple[:2]}
    columns = [j for j, name in enumerate(inputs.names) if name in involved]
    place = {inputs.names[column]: i for i, column in enumerate(columns)}
    matrix = np.eye(len(columns))
    for a, b, rho in inputs.correlation:
        matrix[place[a], place[b]] = matrix[place[b], place[a]] = rho
    return columns, matrix


def dependent_sets(inputs: Inputs) -> list[list[int]]:
    """The sets of columns that chains of dependence join, as far as the law shows them."""
    sets: list[set[int]] = []
    for link in (own for f in inputs.factors if not inputs.has_sampler for own in f.links):
        merged = link.union(*(own for own in sets if own & link))
        sets = [own for own in sets if not own & link] + [merged]
    return sorted(map(sorted, sets))


def label_counts(inputs: Inputs) -> list[int]:
    """How many labels each input has; 0 for a number."""
    return [len(law.labels) for law in inputs.marginals]


def without_distribution(inputs: Inputs) -> list[str]:
    """The columns that were recorded but cannot be drawn."""
    pairs = zip(inputs.names, inputs.marginals, strict=True)
    return [] if inputs.has_sampler else [name for name, each in pairs if each.distribution is None]


def design_rows(inputs: Inputs, design: Design, start: int, stop: int) -> Array:
    """Rows `start` to `stop` of a design, in the inputs' own units."""
    if without_distribution(inputs):
        raise FloodgateError(
            f"Cannot draw {quote_names(without_distribution(inputs))}: no distribution is declared."
        )
    tiles = range(start // design.tile, -(-stop // design.tile))
    wanted = slice(start - tiles[0] * design.tile, stop - tiles[0] * design.tile)
    if inputs.has_sampler and design.kind != "iid":
        raise FloodgateError('A custom sampler gives independent rows; use design="iid".')
    u = np.stack([design.points(tile, len(inputs)) for tile in tiles])
    x = np.concatenate(u)[wanted]
    for j in set(range(len(inputs))).difference(*(each.columns for each in inputs.factors)):
        x[:, j] = inputs.marginals[j].quantile(x[:, j])
    streams = [design.stream(tile) for tile in tiles] if inputs.factors else []
    for factor in inputs.factors:
        drawn = map(factor.draw, u[..., factor.columns], streams)
        x[:, factor.columns] = np.concatenate(list(drawn))[wanted]
    return x


def as_inputs(declared: Any) -> Inputs:
    """Accept a law in any of its forms: `Inputs`, a mapping, or the path of a file."""
    if isinstance(declared, Inputs):
        return declared
    if isinstance(declared, str | os.PathLike):
        return Inputs.from_file(declared)
    return Inputs.from_dict(declared)


def inputs_from_stored(content: Any) -> Inputs:
    """The inverse of `Inputs.to_dict`."""
    if not isinstance(content, Mapping) or not {"inputs", "mixtures"} & {*content}:
        raise FloodgateError(
            'Expected "inputs:" at the top, with a distribution under it for each name.'
        )
    require_version(content.get("format", 1), FORMAT, "The file of inputs")
    sections = {k: content.get(k) for k in ("correlation", "groups", "mixtures", "labels", "units")}
    name_positions(
        content, ("inputs", "sampler", "format", "joint", "draft", "tied", *sections), "key"
    )
    inputs = Inputs.from_dict(content.get("inputs") or {}, **sections)
    laws = dict(zip(inputs.names, inputs.marginals, strict=True))
    inputs = replace(
        inputs,
        has_sampler=bool(content.get("sampler")),
        joint=joint_samples(content.get("joint"), laws, inputs.correlation),
        draft=checked_draft(content.get("draft"), inputs.names),
        tied=checked_ties(content.get("tied") or {}, inputs.names),
    )
    inputs._check_dependence()
    return inputs


def without_inputs(inputs: Inputs, names: Collection[str]) -> Inputs:
    """The law of the others. These must depend on none."""
    if not names:
        return inputs
    stored = inputs.to_dict()
    stored["inputs"] = {name: law for name, law in stored["inputs"].items() if name not in names}
    stored["tied"] = {name: tied for name, tied in inputs.tied.items() if name not in names}
    groups = {group: [n for n in own if n not in names] for group, own in inputs.groups.items()}
    return inputs_from_stored(
        stored | {"groups": {group: rest for group, rest in groups.items() if rest}}
    )


def fixed_inputs(inputs: Inputs) -> list[str]:
    """The parameters that the law holds at one value."""
    pairs = zip(inputs.names, inputs.marginals, strict=True)
    return [name for name, law in pairs if law.kind == "constant"]


def describe_difference(first: Inputs, second: Inputs) -> str | None:
    """How two laws differ, in words; None if they are the same but for the order of inputs."""
    if set(first.names) != set(second.names):
        return f"the inputs are {quote_names(first.names)} in one, {quote_names(second.names)} in the other"
    others = dict(zip(second.names, second.marginals, strict=True))
    for name, law in zip(first.names, first.marginals, strict=True):
        if law.spec != others[name].spec:
            return f'"{name}" is {law} in one, {others[name]} in the other'
    pairs = [{(*sorted(t[:2]), t[2]) for t in each.correlation} for each in (first, second)]
    joint = [
        {frozenset(own.names) for own in each.mixtures} | set(map(_rows_by_name, each.joint))
        for each in (first, second)
    ]
    if pairs[0] != pairs[1] or joint[0] != joint[1] or first.has_sampler != second.has_sampler:
        return "the dependence between the inputs differs"
    return None


def _rows_by_name(sample: JointSample) -> frozenset[Any]:
    """Describe a joint table in a way that does not depend on the order of rows or columns."""
    rows = (frozenset(zip(sample.names, row, strict=True)) for row in sample.rows.tolist())
    return frozenset(Counter(rows).items())


def _checked_texts(texts: Any, section: str) -> dict[str, str]:
    if not isinstance(texts := texts or {}, Mapping):
        raise FloodgateError(f"{section} must map names to texts, as in {{load: N}}.")
    for name, text in texts.items():
        if not isinstance(text, str | int) or len(str(text)) > limits.NAME_CHARACTERS:
            raise FloodgateError(f'{section}: "{name}" needs one short text. Put it in quotes.')
    return {str(name): " ".join(str(text).split()) for name, text in texts.items() if text != ""}


def checked_groups(groups: Any, names: Sequence[str]) -> dict[str, list[str]]:
    """Groups whose members are all inputs, and whose names are no input's."""
    if not isinstance(groups, Mapping):
        raise FloodgateError("groups must map each group's name to a list of inputs.")
    checked = {}
    for label, members in groups.items():
        (name,) = checked_names([label], "group", 1)
        if not isinstance(members, list | tuple | str):
            raise FloodgateError(f'The group "{name}" must be a list of inputs.')
        checked[name] = list(checked_names(members, f'member of "{name}"', limits.INPUTS))
        name_positions(checked[name], names, "input")
        if name in names and checked[name] != [name]:
            raise FloodgateError(f'The group "{name}" has the name of an input. Rename it.')
    return checked
