"""What an expression comes to, for the runs and for the surrogate alike."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from floodgate_torch.basics.errors import FloodgateError, unknown_name_error
from floodgate_torch.problem.expressions import COMPARISONS, Definition, Node, mistake
from floodgate_torch.runs.outputs import OutputSpec
from floodgate_torch.surrogates.devices import sent_to


def _truth(compare: Callable[[Tensor, Tensor], Tensor]) -> Callable[[Tensor, Tensor], Tensor]:
    """1 or 0; but NaN for a run that has no value."""
    return lambda a, b: torch.where(a.isnan() | b.isnan(), torch.nan, compare(a, b).double())


_OF_TWO: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "<": _truth(operator.lt),
    "<=": _truth(operator.le),
    ">": _truth(operator.gt),
    ">=": _truth(operator.ge),
    "and": torch.minimum,
    "or": torch.maximum,
}
_OF_ONE: dict[str, Callable[[Tensor], Tensor]] = {
    "+": operator.pos,
    "-": operator.neg,
    "not": lambda a: 1 - a,
    **{name: getattr(torch, name) for name in ("abs", "sqrt", "exp", "log", "log10")},
}
#: Over the steps of one series, or over several values.
_OVER = ("min", "max", "mean", "sum")
_LOGICAL = ("and", "or", "not")


@dataclass(frozen=True)
class Value:
    """Numbers, (steps, ...), with one step unless they are a `series`. An `event` is 0 or 1."""

    numbers: Tensor
    series: OutputSpec | None = None
    event: bool = False


def value_of(definition: Definition, named: Callable[[str], Value], like: Tensor) -> Value:
    """`named` looks a name up. `like` is any single value, (1, ...)."""
    last_user = {argument: node for node in definition.steps for argument in node.arguments}
    values: dict[Node, Value] = {}
    for node in definition.steps:
        try:
            if node.kind == "number":
                values[node] = Value(like.new_full([1] * like.ndim, float(node.text)))
            elif node.kind == "name":
                values[node] = named(node.text)
            else:
                values[node] = _applied(node, [values[each] for each in node.arguments])
        except FloodgateError as error:
            raise mistake(definition.text, node.position, str(error)) from None
        # A series can be large, so each value goes as soon as it has been used.
        for argument in node.arguments:
            if last_user[argument] is node:
                del values[argument]
    result = values[definition.root]
    if result.series:
        reason = "This gives a series. Make it one number, with max, min, mean or sum."
        raise mistake(definition.text, definition.root.position, reason)
    return replace(result, numbers=result.numbers.expand_as(like))


def _applied(node: Node, arguments: list[Value]) -> Value:
    word, numbers = node.text, [each.numbers for each in arguments]
    series = [each.series for each in arguments if each.series]
    if any(each.positions != series[0].positions for each in series[1:]):
        raise FloodgateError("These series have different steps.")
    events = all(each.event for each in arguments)
    if word in _LOGICAL and not events:
        raise FloodgateError(f'"{word}" is for comparisons, such as sag < 0.08.')
    event = word in (*COMPARISONS, *_LOGICAL) or (events and word in ("min", "max"))
    if word in _OVER and len(arguments) == 1:
        if not series:
            raise FloodgateError(f"{word} takes a series, or several values.")
        return Value(_over_steps(word, numbers[0], series[0]), None, event)
    if word in _OVER:
        pairwise = {"min": torch.minimum, "max": torch.maximum}.get(word, torch.add)
        found = reduce(pairwise, numbers) / (len(numbers) if word == "mean" else 1)
    elif node.kind == "sign" and len(arguments) == 2:
        found = _OF_TWO[word](*numbers)
    elif word not in _OF_ONE:
        raise unknown_name_error(
            "function", word, [*_OVER, *(n for n in _OF_ONE if n.isalnum() and n != "not")]
        )
    elif len(arguments) > 1:
        raise FloodgateError(f"{word} takes one value.")
    else:
        found = _OF_ONE[word](numbers[0])
    return Value(found, series[0] if series else None, event)


def _over_steps(word: str, numbers: Tensor, series: OutputSpec) -> Tensor:
    if word == "mean":
        weights = sent_to(numbers.device, series.weights / series.weights.sum())
        return torch.tensordot(weights[None], numbers, dims=1)
    return {"min": torch.amin, "max": torch.amax, "sum": torch.sum}[word](numbers, 0, True)  # type: ignore[operator]
