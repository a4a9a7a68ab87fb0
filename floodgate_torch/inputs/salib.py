"""SALib's problem dict and parameter file, translated to our specs."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError, unknown_name_error
from floodgate_torch.basics.names import checked_names
from floodgate_torch.files.reading import declared_lines
from floodgate_torch.inputs.distributions import Spec

#: For each of SALib's names, our family and the parameters that its "bounds" stand for.
_FAMILIES = {
    "unif": ("uniform", "low", "high"),
    "logunif": ("loguniform", "low", "high"),
    "norm": ("normal", "mean", "sd"),
    "lognorm": ("lognormal", "mu", "sigma"),
    "truncnorm": ("truncnormal", "low", "high", "mean", "sd"),
    "triang": ("triangular", "low", "mode", "high"),
    "weibull": ("weibull", "shape", "scale", "loc"),
}


def is_salib_problem(content: Mapping[str, Any]) -> bool:
    """Tell a SALib problem from the distributions of inputs that are called names and bounds."""
    return "names" in content and "bounds" in content and not isinstance(content["names"], Mapping)


def translate_problem(problem: Mapping[str, Any]) -> tuple[dict[str, Spec], dict[str, list[str]]]:
    """Return the spec of each input of a SALib problem, and the members of each group."""
    names = checked_names(problem["names"], "input", limits.INPUTS)
    columns = []
    for key, default in {"bounds": None, "dists": "unif", "groups": None}.items():
        column = problem.get(key)
        if column is None:
            column = [default] * len(names)
        if not hasattr(column, "__len__") or len(column) != len(names):
            raise FloodgateError(
                f'The SALib problem has {len(names)} names, so "{key}" must be a list of as many '
                "entries."
            )
        columns.append(column)
    specs = {}
    groups: dict[str, list[str]] = {}
    for name, bounds, dist, group in zip(names, *columns, strict=True):
        if dist not in _FAMILIES:
            raise unknown_name_error(f'SALib dist for "{name}":', dist, _FAMILIES)
        try:
            specs[name] = _translate_bounds(dist, list(map(float, bounds)))
        except (TypeError, ValueError):
            raise FloodgateError(
                f'Input "{name}": the bounds {bounds} are not the numbers that SALib\'s '
                f'distribution "{dist}" takes.'
            ) from None
        if group not in (None, "", "NA"):
            groups.setdefault(str(group), []).append(name)
    return specs, {group: members for group, members in groups.items() if members != [group]}


def _translate_bounds(dist: str, bounds: Sequence[float]) -> Spec:
    family, *parameters = _FAMILIES[dist]
    if dist == "triang":
        # SALib gives the ends, and the peak as a share of the width. Without `low` it starts at 0.
        low, high, peak = (0, *bounds) if len(bounds) == 2 else bounds
        bounds = (low, low + peak * (high - low), high)
    if dist == "weibull" and len(bounds) == 2:
        parameters.remove("loc")
    return {"dist": family, **dict(zip(parameters, bounds, strict=True))}


def read_parameter_file(path: Path) -> dict[str, Any]:
    """Read a SALib problem from rows of `name, low, high[, group[, dist]]`."""
    limits.require_at_most(path.stat().st_size, limits.CONFIG_BYTES, "bytes", path)
    problem: dict[str, list[Any]] = {"names": [], "bounds": [], "groups": [], "dists": []}
    for number, line in enumerate(declared_lines(path), 1):
        if not line.strip(" \t,;") or line.lstrip().startswith("#"):
            continue
        try:
            row = _parse_row(line)
        except ValueError:
            raise FloodgateError(
                f"{path}, line {number}: expected a SALib parameter row, "
                f'name, low, high[, group[, dist]], but found "{line[:60]}". '
                "Write numbers with a decimal point, and give groups names that are not numbers. "
                "A file of inputs in YAML must end in .yaml."
            ) from None
        for column, value in zip(problem.values(), row, strict=True):
            column.append(value)
    return problem


def _parse_row(line: str) -> tuple[str, list[float], str, str]:
    """Return the name, the bounds, the group and the dist of one row, or raise ValueError."""
    text = line.split(" #")[0].strip()
    delimiter = next((mark for mark in "\t;," if mark in text), " ")
    (cells,) = csv.reader([text], delimiter=delimiter, skipinitialspace=True)
    fields = [cell.strip() for cell in cells]
    while fields and not fields[-1]:
        fields.pop()
    name, low, high, *rest = fields
    group, dist = rest + ["NA", "unif"][len(rest) :]
    if "," in line and low.lstrip("-").isdigit() and high.isdigit() and group.isdigit():
        raise ValueError('"a,0,1,5" is also how a decimal comma would read.')
    return name, [float(low), float(high)], group, dist.lower()
