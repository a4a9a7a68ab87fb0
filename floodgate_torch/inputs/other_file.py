"""The file of `--under`, which holds just the distributions that differ from the runs' own.

All of this works on plain data in the layout of a file of inputs.
"""

import json
import os
from collections.abc import Mapping
from copy import deepcopy
from itertools import combinations
from pathlib import Path
from typing import Any

from floodgate_torch.basics.errors import FloodgateError, unknown_name_error
from floodgate_torch.basics.names import NameIndex
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.files.reading import existing, or_example
from floodgate_torch.files.yaml_files import read_yaml
from floodgate_torch.inputs.copula import correlation_triples
from floodgate_torch.inputs.factors import MixtureSettings
from floodgate_torch.inputs.marginals import build_marginal
from floodgate_torch.inputs.naming import TiedColumns, target_name

Stored = dict[str, Any]

_CHANGEABLE = ("inputs", "correlation", "mixtures")
#: An edited copy of the runs' own file has these sections too. The first ones must be as they were.
_UNCHANGEABLE = ("joint", "groups", "tied", "sampler")
_WITHOUT_EFFECT = ("format", "draft", "labels", "units")


def under_as_text(under: Any) -> str:
    """Turn the keyword `under` into what a command takes: a path, or the content as JSON."""
    if isinstance(under, str | os.PathLike):
        return os.fspath(under)
    if not isinstance(under, Mapping) and not hasattr(under, "marginals"):
        raise FloodgateError(
            "under takes the path of a file of inputs, or a mapping from names to distributions, "
            f"but got {str(under)[:60]}."
        )
    return json.dumps(under, default=_as_plain_data, ensure_ascii=False)


def _as_plain_data(value: Any) -> Any:
    """Convert what JSON lacks: `Inputs`, a mapping, an array, a range or a SciPy distribution."""
    if hasattr(value, "marginals"):
        return value.to_dict()
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    return list(value) if isinstance(value, range) else build_marginal("under", value).spec


def place_of_under(under: str) -> str:
    """Name the source in a message."""
    return "under" if _is_json(under) else under


def _is_json(under: str) -> bool:
    return under.startswith("{")


def read_under(under: str) -> Any:
    """Return the content of the file, or of the JSON that stands in its place."""
    if not _is_json(under):
        return read_yaml(existing(or_example(Path(under)), "file of inputs"))
    try:
        return json.loads(under)
    except ValueError as error:
        raise FloodgateError(f"under: expected a file of inputs, or JSON. {error}.") from None


def with_changes(original: Stored, content: Any) -> Stored:
    """Return the whole distributions that result from changing some of the `original` ones."""
    sections = _sections(content, original)
    changed = deepcopy(original)
    names = list(original["inputs"])
    specs = {}
    for typed, declared in sections.get("inputs", {}).items():
        name = names[input_column(str(typed), names, original.get("tied", {}), "input")]
        if name in specs:
            raise FloodgateError(f'The input "{name}" is named twice. Keep one of the two.')
        specs[name] = build_marginal(name, declared).spec
    new_specs = {name: spec for name, spec in specs.items() if spec != original["inputs"][name]}
    changed["inputs"] |= new_specs
    changed["correlation"] = _correlations(original, sections.get("correlation"), list(specs))
    changed["mixtures"] = _mixtures(original, sections.get("mixtures", []), list(new_specs))
    for table in original.get("joint", ()):
        _require_none_among(list(new_specs), list(table))
    if draft := changed.get("draft"):
        draft["inputs"] = [name for name in draft["inputs"] if name not in new_specs]
    return changed


def input_column(typed: str, names: list[str], tied: TiedColumns, kind: str) -> int:
    """Find the input that a user means. A tied column has other units, and so does not serve."""
    leaders = {target_name(name, tied): name for name in tied}
    matches = NameIndex(names).find(leaders.get(typed, typed))
    if len(matches) != 1:
        raise unknown_name_error(kind, typed, names)
    return matches[0]


def _sections(content: Any, original: Stored) -> Mapping[str, Any]:
    """Check the layout. Distributions may also stand at the top, with no `inputs:` above them."""
    if not isinstance(content, Mapping) or not content:
        raise FloodgateError('Expected "inputs:", with the new distribution of each changed input.')
    has_sections = any(key in content and key not in original["inputs"] for key in _CHANGEABLE)
    if not has_sections:
        return {"inputs": content}
    known = (*_CHANGEABLE, *_UNCHANGEABLE, *_WITHOUT_EFFECT)
    for key, section in content.items():
        if key not in known:
            raise unknown_name_error("key", str(key), known)
        if key in _UNCHANGEABLE and section != original.get(key):
            raise FloodgateError(
                f"The section {key}: differs from that of the runs, but only distributions, "
                "correlations and the weights of mixtures can change here. Take that section out."
            )
    sections = {key: section for key, section in content.items() if section is not None}
    if not isinstance(sections.get("inputs", {}), Mapping):
        raise FloodgateError('Expected a distribution for each name under "inputs:".')
    return sections


def _correlations(original: Stored, section: Any, named: list[str]) -> list[list[Any]]:
    """Replace the correlations that the section states. It must state those of `named` pairs."""
    listed = isinstance(section, list) and all(
        isinstance(row, list) and row and isinstance(row[0], str) for row in section
    )
    stated: dict[frozenset[str], list[Any]] = {}
    if listed:
        # The checked triples lack the zeros, which here undo a correlation.
        correlation_triples(section, list(original["inputs"]))
        stated = {frozenset(map(str, triple[:2])): triple for triple in section}
    elif section is not None:
        pairs = [(*pair, 0) for pair in combinations(named, 2)]
        triples = [*pairs, *correlation_triples(section, named)]
        stated = {frozenset(triple[:2]): list(triple) for triple in triples}
    before = {frozenset(triple[:2]): triple for triple in original.get("correlation", ())}
    for pair, (first, second, rho) in before.items():
        if pair.issubset(named) and pair not in stated:
            raise Code.CORRELATION_UNSTATED.refusal(first=first, second=second, correlation=rho)
    return list((before | stated).values())


def _mixtures(original: Stored, section: Any, changed: list[str]) -> list[Stored]:
    """Replace the mixtures that the section states. No other share can change."""
    entries = section if isinstance(section, list) else [section]
    checked = (MixtureSettings.checked(entry, "mixtures").model_dump() for entry in entries)
    stated = {frozenset(mixture["weights"]): mixture for mixture in checked}
    before = {frozenset(mixture["weights"]): mixture for mixture in original.get("mixtures", ())}
    for shares, mixture in before.items():
        if stated.get(shares, mixture) == mixture:
            _require_none_among(changed, list(mixture["weights"]))
    return list((before | stated).values())


def _require_none_among(changed: list[str], linked: list[str]) -> None:
    for name in changed:
        if name in linked:
            others = [other for other in linked if other != name]
            raise Code.DEPENDENT_UNDER.refusal(name=name, others=others)
