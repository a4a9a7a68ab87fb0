"""SALib's problem dict and parameter file, translated to our laws."""

import csv
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError, unknown_name_error
from floodgate_torch.basics.names import checked_names
from floodgate_torch.files.reading import declared_lines


def _triangular(*bounds: float) -> dict[str, Any]:
    """The ends, and the peak as a share of the width. With two numbers it starts at 0."""
    low, high, peak = (0, *bounds) if len(bounds) == 2 else bounds
    return {"dist": "triangular", "low": low, "mode": low + peak * (high - low), "high": high}


def _named(dist: str, *keys: str, optional: int = 0) -> Callable[..., dict[str, Any]]:
    def build(*bounds: float) -> dict[str, Any]:
        if not len(keys) - optional <= len(bounds) <= len(keys):
            raise TypeError
        return {"dist": dist, **dict(zip(keys, bounds, strict=False))}

    return build


_DISTS: dict[str, Callable[..., dict[str, Any]]] = {
    "unif": _named("uniform", "low", "high"),
    "logunif": _named("loguniform", "low", "high"),
    "norm": _named("normal", "mean", "sd"),
    "lognorm": _named("lognormal", "mu", "sigma"),
    "truncnorm": _named("truncnormal", "low", "high", "mean", "sd"),
    "triang": _triangular,
    "weibull": _named("weibull", "shape", "scale", "loc", optional=1),
}


def is_problem(content: Mapping[str, Any]) -> bool:
    """Whether a mapping is a SALib problem, and not laws for inputs called names and bounds."""
    return "names" in content and "bounds" in content and not isinstance(content["names"], Mapping)


def from_problem(problem: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """The laws and the groups of a SALib problem."""
    names = checked_names(problem["names"], "input", limits.INPUTS)
    columns = {}
    for key, default in (("bounds", None), ("dists", "unif"), ("groups", None)):
        given = problem.get(key)
        columns[key] = [default] * len(names) if given is None else given
        if not hasattr(columns[key], "__len__") or len(columns[key]) != len(names):
            raise FloodgateError(f'The problem has {len(names)} names, so "{key}" needs as many.')
    laws: dict[str, Any] = {}
    groups: dict[str, list[str]] = {}
    for name, bounds, dist, group in zip(names, *columns.values(), strict=True):
        if dist not in _DISTS:
            raise unknown_name_error(f'SALib dist for "{name}":', dist, _DISTS)
        try:
            laws[name] = _DISTS[dist](*map(float, bounds))
        except (TypeError, ValueError):
            raise FloodgateError(
                f'Input "{name}": the bounds {bounds} do not fit {dist}.'
            ) from None
        if group not in (None, "", "NA"):
            groups.setdefault(str(group), []).append(name)
    return laws, {group: members for group, members in groups.items() if members != [group]}


def read_parameter_file(path: Path) -> dict[str, Any]:
    """A problem from rows of `name, low, high[, group[, dist]]`."""
    limits.require_at_most(path.stat().st_size, limits.CONFIG_BYTES, "bytes", path)
    problem: dict[str, Any] = {"names": [], "bounds": [], "groups": [], "dists": []}
    for number, line in enumerate(declared_lines(path), 1):
        if not line.strip(" \t,;") or line.lstrip().startswith("#"):
            continue
        fields = _fields(line.split(" #")[0].strip())
        try:
            name, low, high, *rest = fields
            problem["bounds"].append([float(low), float(high)])
            group, dist = rest + ["NA", "unif"][len(rest) :]
            if group.isdigit() and "," in line and high.isdigit() and low.lstrip("-").isdigit():
                # "a,0,1,5" is also how a decimal comma would read.
                raise ValueError
        except ValueError:
            raise FloodgateError(
                f"{path}, line {number}: expected a SALib parameter row, "
                f'name, low, high[, group[, dist]], but found "{line[:60]}". '
                "Write numbers with a decimal point, and give groups names that are not numbers. "
                "A file of inputs in YAML must end in .yaml."
            ) from None
        problem["names"].append(name)
        problem["groups"].append(group)
        problem["dists"].append(dist.lower())
    return problem


def _fields(line: str) -> list[str]:
    delimiter = next((mark for mark in "\t;," if mark in line), " ")
    fields = [
        f.strip() for f in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    ]
    while fields and not fields[-1]:
        fields.pop()
    return fields
