"""`Inputs`, the joint distribution of a simulator's inputs, and the questions asked of it."""

import os
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.names import (
    checked_names,
    frame_columns,
    name_positions,
)
from floodgate_torch.basics.seeds import Array
from floodgate_torch.files.reading import PathLike, existing, or_example, require_version
from floodgate_torch.files.yaml_files import read_yaml
from floodgate_torch.inputs.copula import (
    CensoredCopula,
    Copula,
    Correlation,
    correlation_matrix,
    correlation_triples,
    least_eigenvalue,
)
from floodgate_torch.inputs.designs import Design
from floodgate_torch.inputs.drafts import Draft, checked_draft, draft_from_table
from floodgate_torch.inputs.factors import (
    ConditionalSampler,
    CustomFactor,
    Factor,
    JointSample,
    Mixture,
    MixtureSettings,
    joint_samples,
)
from floodgate_torch.inputs.marginals import Marginal, build_marginal
from floodgate_torch.inputs.naming import checked_groups, checked_texts, checked_ties, label_codes
from floodgate_torch.inputs.other_file import (
    place_of_under,
    read_under,
    under_as_text,
    with_changes,
)
from floodgate_torch.inputs.salib import is_salib_problem, read_parameter_file, translate_problem
from floodgate_torch.migrations import with_oldest_format

#: Each version only added to the one before, so one reader opens them all. Version 2 added `joint`,
#: `draft`, `clip`, `empirical` and `constant`. Version 3 added `mixtures`, `pareto`, the ends of
#: `lognormal`, and correlations of inputs that are not continuous. Version 4 added `labels` and
#: `units`, and version 5 `tied`.
FORMAT = 5

#: These sections of a file of inputs are also arguments of `Inputs.from_dict`.
_DECLARED_SECTIONS = ("correlation", "groups", "mixtures", "labels", "units")
_SECTIONS = ("inputs", "sampler", "format", "joint", "draft", "tied", *_DECLARED_SECTIONS)


@dataclass(frozen=True, eq=False, repr=False)
class Inputs:
    """Named inputs and their distributions, from `from_dict`, `from_file` or `from_data`."""

    names: tuple[str, ...]
    marginals: tuple[Marginal, ...]
    correlation: Correlation = ()
    groups: dict[str, list[str]] = field(default_factory=dict)
    sampler: ConditionalSampler | None = None
    #: This stays true in stored inputs, which cannot carry the sampler's code.
    has_sampler: bool = False
    joint: tuple[JointSample, ...] = ()
    #: This is set as long as some distribution is only a draft.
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
        distributions: Mapping[str, Any],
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
            distributions: For each name, `{"dist": ..., parameters}` or a SciPy distribution.
                A SALib problem serves too.
            correlation: A Gaussian copula, as `(name, name, rho)` triples or a full matrix.
                These are correlations of the normal scores.
            groups: For each group's name, the inputs that analysis treats together by default.
            sampler: Any other dependence.
            mixtures: Shares that add up to a constant, each as `{"weights": {name: weight},
                "total": 100}`. They need no entry in `distributions`.
            labels, units: What figures show for the name of an input, a group or an output.

        Returns:
            The inputs, in the order of `distributions`.

        Raises:
            FloodgateError: A name, a parameter or the dependence is not valid.

        >>> Inputs.from_dict({"load": {"dist": "uniform", "low": 0, "high": 400}}).names
        ('load',)
        """
        if not isinstance(distributions, Mapping):
            raise FloodgateError(
                f"Expected a mapping from names to distributions, not {str(distributions)[:60]}."
            )
        if is_salib_problem(distributions):
            distributions, problem_groups = translate_problem(distributions)
            groups = groups or problem_groups
        specs = dict(distributions)
        entries = [mixtures] if isinstance(mixtures, Mapping | str) else mixtures or ()
        shares = [MixtureSettings.checked(entry, "mixtures") for entry in entries]
        for mixture in shares:
            specs |= mixture.specs()
        names = checked_names(specs, "input", limits.INPUTS)
        if sampler is not None and not isinstance(sampler, ConditionalSampler):
            raise FloodgateError(
                "A sampler must have the methods sample(rows, rng) and redraw(x, columns, rng)."
            )
        if sampler is not None and (correlation is not None or shares):
            raise FloodgateError(
                "A sampler decides how the inputs depend on each other, so it cannot be combined "
                "with a correlation or a mixture. Leave one out."
            )
        inputs = cls(
            names,
            marginals=tuple(map(build_marginal, names, specs.values())),
            correlation=() if correlation is None else correlation_triples(correlation, names),
            groups=checked_groups(groups or {}, names),
            sampler=sampler,
            has_sampler=sampler is not None,
            mixtures=tuple(mixture.factor(names) for mixture in shares),
            labels=checked_texts(labels or {}, "labels"),
            units=checked_texts(units or {}, "units"),
        )
        _check_dependence(inputs)
        return inputs

    @classmethod
    def from_file(cls, path: PathLike) -> "Inputs":
        """Read a YAML or JSON file that holds `inputs:`, or a SALib parameter file.

        Raises:
            FloodgateError: The file is missing, or its content is not valid.
        """
        file = existing(or_example(Path(path)), "file of inputs")
        is_yaml = file.suffix.lower() in (".yaml", ".yml", ".json")
        content = read_yaml(file) if is_yaml else read_parameter_file(file)
        try:
            if isinstance(content, Mapping) and is_salib_problem(content):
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
            outputs: The columns that are not inputs.
            known: The distributions of some of the inputs, which the draft completes.

        Raises:
            FloodgateError: The data is not a table, or has too few independent runs.
        """
        declared = {"inputs": {}} if known is None else as_inputs(known).to_dict()
        return inputs_from_stored(draft_from_table(data, outputs, declared))

    def under(self, other: Any) -> "Inputs":
        """Return these inputs with some of their distributions replaced.

        Args:
            other: What `analyze` takes as `under`: the new distributions by name, or their file.

        Raises:
            FloodgateError: A name or a distribution is not valid, or cannot change by itself.

        >>> inputs = Inputs.from_dict({"load": {"dist": "uniform", "low": 0, "high": 400}})
        >>> inputs.under({"load": {"dist": "normal", "mean": 200, "sd": 50}})
        Inputs:
          load: normal(mean=200, sd=50)
        """
        if self.has_sampler:
            raise FloodgateError(
                "These inputs follow a custom sampler, so the distribution of one of them cannot "
                "be changed. Make new runs from the other distributions instead."
            )
        text = under_as_text(other)
        content = read_under(text)
        try:
            return inputs_from_stored(with_changes(self.to_dict(), content))
        except FloodgateError as error:
            error.args = (f"{place_of_under(text)}: {error}",)
            raise

    def to_dict(self) -> dict[str, Any]:
        """Return the inputs as plain data, laid out as in a file of inputs."""
        sections = {
            "format": FORMAT,
            "inputs": {name: dict(marginal.spec) for name, marginal in self.by_name.items()},
            "correlation": [list(triple) for triple in self.correlation],
            "groups": self.groups,
            "sampler": self.has_sampler,
            "mixtures": [mixture.to_dict() for mixture in self.mixtures],
            "draft": self.draft and self.draft.model_dump(mode="json", exclude_defaults=True),
            "joint": [sample.to_table(self.by_name) for sample in self.joint],
            "labels": self.labels,
            "units": self.units,
            "tied": self.tied,
        }
        return {key: section for key, section in sections.items() if section}

    def to_hashed_dict(self) -> dict[str, Any]:
        """Return the form of `to_dict` that stored hashes cover, whatever the present format.

        :meta private:
        """
        return with_oldest_format(self.to_dict())

    def sample(
        self, rows: int, seed: int = 0, *, design: str = "iid", block_size: int | None = None
    ) -> Array:
        """Draw a (rows, inputs) array. A categorical input is the position of its label.

        Args:
            rows: The number of runs. More rows with the same seed extend the same sequence.
            seed: The seed of the design.
            design: `iid`, or blocks of Latin hypercubes (`lhs`) or Sobol' points (`sobol`).
            block_size: The rows in a block, which `lhs` and `sobol` need. Give the runs the same.

        Raises:
            FloodgateError: The design is not valid, or an input has no distribution.
        """
        plan = Design.for_runs(rows, design, block_size, seed)
        if design != "iid" and block_size is None:
            raise FloodgateError(
                f'The design "{design}" needs block_size=, the number of runs in each independent '
                "block."
            )
        return design_rows(self, plan, 0, rows)

    @cached_property
    def by_name(self) -> dict[str, Marginal]:
        """The marginal of each input, in the order of the inputs."""
        return dict(zip(self.names, self.marginals, strict=True))

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        """The sets of inputs that depend on each other. All others stand alone."""
        if self.has_sampler:
            return (CustomFactor(self.names, list(range(len(self))), self.sampler),)
        columns, matrix = copula_matrix(self)
        if not columns:
            return (*self.joint, *self.mixtures)
        names = tuple(self.names[j] for j in columns)
        marginals = [self.marginals[j] for j in columns]
        kind = Copula if all(marginal.continuous for marginal in marginals) else CensoredCopula
        return (kind(names, columns, marginals, matrix), *self.joint, *self.mixtures)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return "\n".join(["Inputs:", *(f"  {name}: {text}" for name, text in self._summary())])

    def _repr_html_(self) -> str:
        head = "<tr><th>input</th><th>distribution</th></tr>"
        rows = "".join(
            f"<tr><th>{escape(name)}</th><td>{escape(text)}</td></tr>"
            for name, text in self._summary()
        )
        return f'<table class="tex2jax_ignore mathjax_ignore">{head}{rows}</table>'

    def _summary(self) -> list[tuple[str, str]]:
        """Describe each input and each dependence, as a heading and a text."""
        rows = [(name, str(marginal)) for name, marginal in self.by_name.items()]
        for first, second, rho in self.correlation:
            rows.append((f"{first} with {second}", f"correlation {rho:g}"))
        for sample in self.joint:
            rows.append((sample.label, f"together, from {len(sample.rows):,} rows"))
        for mixture in self.mixtures:
            rows.append((mixture.label, f"a mixture that adds up to {mixture.total:g}"))
        if draft := self.draft:
            rows.append(("draft", f"{quote_names(draft.inputs)}, from {draft.runs:,} runs"))
        if self.has_sampler:
            rows.append(("dependence", "a custom sampler"))
        return rows


def as_inputs(declared: Any) -> Inputs:
    """Accept the inputs in any of their forms: `Inputs`, a mapping, or the path of a file."""
    if isinstance(declared, Inputs):
        return declared
    if isinstance(declared, str | os.PathLike):
        return Inputs.from_file(declared)
    return Inputs.from_dict(declared)


def inputs_from_stored(content: Any) -> Inputs:
    """Check the content of a file of inputs, and build them. This inverts `Inputs.to_dict`."""
    if not isinstance(content, Mapping) or not {"inputs", "mixtures"} & content.keys():
        raise FloodgateError(
            'Expected "inputs:" at the top, with a distribution under it for each name.'
        )
    require_version(content.get("format", 1), FORMAT, "The file of inputs")
    name_positions(content, _SECTIONS, "key")
    sections = {key: content.get(key) for key in _DECLARED_SECTIONS}
    declared = Inputs.from_dict(content.get("inputs") or {}, **sections)
    inputs = replace(
        declared,
        has_sampler=bool(content.get("sampler")),
        joint=joint_samples(content.get("joint") or (), declared.by_name),
        draft=checked_draft(content.get("draft"), declared.names),
        tied=checked_ties(content.get("tied") or {}, declared.names),
    )
    _check_dependence(inputs)
    return inputs


def _check_dependence(inputs: Inputs) -> None:
    columns, matrix = copula_matrix(inputs)
    for column in columns:
        if inputs.marginals[column].kind in ("observed", "constant"):
            raise FloodgateError(
                f'Input "{inputs.names[column]}" is correlated, so it needs a distribution that '
                "varies."
            )
    counts = Counter(name for factor in inputs.factors for name in factor.names)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise FloodgateError(
            f"{quote_names(repeated)} is given more than one kind of dependence. An input can be "
            "in one mixture, in one entry of joint:, or in correlations, but in only one of these."
        )
    if columns and least_eigenvalue(matrix) < 1e-10:
        raise FloodgateError(
            "The correlations are impossible together: their matrix is not positive definite. "
            "Weaken the strongest, or add those that they imply."
        )


def copula_matrix(inputs: Inputs) -> tuple[list[int], Array]:
    """Return the correlated columns, and the correlation matrix of their normal scores."""
    correlated = {name for triple in inputs.correlation for name in triple[:2]}
    columns = [j for j, name in enumerate(inputs.names) if name in correlated]
    return columns, correlation_matrix(inputs.correlation, [inputs.names[j] for j in columns])


def dependent_sets(inputs: Inputs) -> list[list[int]]:
    """List the sets of columns that chains of dependence join. A custom sampler shows none."""
    if inputs.has_sampler:
        return []
    sets: list[set[int]] = []
    for factor in inputs.factors:
        for link in factor.links:
            merged = link.union(*(columns for columns in sets if columns & link))
            sets = [columns for columns in sets if not columns & link] + [merged]
    return sorted(map(sorted, sets))


def label_counts(inputs: Inputs) -> list[int]:
    """Count the labels of each input. A number has none."""
    return [len(marginal.labels) for marginal in inputs.marginals]


def fixed_inputs(inputs: Inputs) -> list[str]:
    """Name the inputs that are held at one value."""
    return [name for name, marginal in inputs.by_name.items() if marginal.kind == "constant"]


def without_distribution(inputs: Inputs) -> list[str]:
    """Name the columns that were recorded but cannot be drawn."""
    if inputs.has_sampler:
        return []
    return [name for name, marginal in inputs.by_name.items() if marginal.is_observed]


def without_inputs(inputs: Inputs, names: Collection[str]) -> Inputs:
    """Remove some inputs, on which no others may depend."""
    if not names:
        return inputs
    stored = inputs.to_dict()
    for key in ("inputs", "tied"):
        section = stored.get(key, {})
        stored[key] = {name: entry for name, entry in section.items() if name not in names}
    stored["groups"] = {}
    for group, members in inputs.groups.items():
        if remaining := [name for name in members if name not in names]:
            stored["groups"][group] = remaining
    return inputs_from_stored(stored)


def describe_difference(first: Inputs, second: Inputs) -> str | None:
    """Say how two joint distributions differ, or return None if at most their order does."""
    if set(first.names) != set(second.names):
        return (
            f"the inputs are {quote_names(first.names)} in one, "
            f"{quote_names(second.names)} in the other"
        )
    for name, marginal in first.by_name.items():
        other = second.by_name[name]
        if marginal.spec != other.spec:
            return f'"{name}" is {marginal} in one, {other} in the other'
    if _unordered_dependence(first) != _unordered_dependence(second):
        return "the dependence between the inputs differs"
    return None


def _unordered_dependence(inputs: Inputs) -> tuple[Any, ...]:
    """Describe the dependence in a way that ignores the order of inputs, entries and rows."""
    correlations = {(frozenset(pair), rho) for *pair, rho in inputs.correlation}
    # The weights of a mixture show in the marginals of its shares.
    mixtures = {frozenset(mixture.names) for mixture in inputs.mixtures}
    joint_rows = Counter(
        frozenset(zip(sample.names, row, strict=True))
        for sample in inputs.joint
        for row in sample.rows.tolist()
    )
    return correlations, mixtures, joint_rows, inputs.has_sampler


def design_rows(inputs: Inputs, design: Design, start: int, stop: int) -> Array:
    """Return the rows from `start` to `stop` of a design, in the inputs' units."""
    if observed := without_distribution(inputs):
        raise FloodgateError(
            f"No values can be drawn for {quote_names(observed)}, which has no distribution. "
            "Declare one in the file of inputs."
        )
    if inputs.has_sampler and design.kind != "iid":
        raise FloodgateError('A custom sampler gives independent rows; use design="iid".')
    first_tile, offset = divmod(start, design.tile)
    tiles = range(first_tile, -(-stop // design.tile))
    wanted = slice(offset, offset + stop - start)
    u = np.stack([design.points(tile, len(inputs)) for tile in tiles])
    x = np.concatenate(u)[wanted]
    dependent = {column for factor in inputs.factors for column in factor.columns}
    for column, marginal in enumerate(inputs.marginals):
        if column not in dependent:
            x[:, column] = marginal.quantile(x[:, column])
    # A factor draws whole tiles, since a custom sampler reads each tile's stream from its start.
    streams = [design.stream(tile) for tile in tiles] if inputs.factors else []
    for factor in inputs.factors:
        drawn = list(map(factor.draw, u[..., factor.columns], streams))
        x[:, factor.columns] = np.concatenate(drawn)[wanted]
    return x


def decode_labels(inputs: Inputs, x: Array) -> NDArray[Any]:
    """Replace the positions of labels by the labels. With any, the result holds objects."""
    if not any(label_counts(inputs)):
        return x
    cells = x.astype(object)
    for column, marginal in enumerate(inputs.marginals):
        if marginal.labels:
            cells[:, column] = np.array(marginal.labels, dtype=object)[x[:, column].astype(int)]
    return cells


def encode_labels(x: Any, inputs: Inputs, kind: str) -> Any:
    """Put a frame's columns in the order of the inputs, and replace labels by their positions.

    `kind` says what to call a missing column. Checking the shape of `x` is left to the caller.
    """
    if hasattr(x, "columns"):
        x = frame_columns(x, inputs.names, kind)
    if not any(label_counts(inputs)):
        return x
    cells = np.array(x, dtype=object)
    if len(inputs) > 1 and cells.shape == (len(inputs),):
        cells = cells[None]
    if cells.shape[1:] == (len(inputs),):
        for column, (name, marginal) in zip(cells.T, inputs.by_name.items(), strict=True):
            if marginal.labels:
                rows = [row for row, cell in enumerate(column) if isinstance(cell, str)]
                codes = label_codes(set(column[rows]), marginal.labels, name)
                column[rows] = [codes[text] for text in column[rows]]
    return cells
