"""The language of derived outputs: parse a definition, and evaluate it on tensors.

A user's text is never run. Python's parser is shown only its outline, in which every name and
number is the letter x, and only the nodes of arithmetic are allowed in the tree that it gives.
"""

import ast
import operator
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from floodgate_torch.basics.errors import FloodgateError, unknown_name_error
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.runs.outputs import OutputSpec
from floodgate_torch.surrogates.devices import sent_to

_QUOTES = ('"', "'", "`")
_QUOTED = r""" "(?:[^"]|"")*" | '(?:[^']|'')*' | `[^`]*` """
#: The repeats are possessive, or else a run of spaces would take cubic time.
_DEFINED_NAME = re.compile(rf"""\s*+({_QUOTED} | [^=<>!"'`]*+)\s*+=(?!=)""", re.VERBOSE)
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | (?P<sign>(?:and|or|not)(?![\w.]) | \*\* | [<>]=? | [-+*/^(),≤≥−×])
    | (?P<name>[^\W\d][\w.]* | {_QUOTED})
    | (?P<other>[=!]= | \S)""",
    re.VERBOSE,
)
_SPELLINGS = {"^": "**", "≤": "<=", "≥": ">=", "−": "-", "×": "*"}
#: What stands for a token in the outline. A sign stands for itself, and "?" is a syntax error.
_IN_OUTLINE = {"number": "x", "name": "x", "other": "?"}
#: Every token is this wide in the outline, so that a column there gives the token's number.
_TOKEN_WIDTH = 4
#: This limit keeps the tree far shallower than Python's stack.
_MOST_TOKENS = 300
_TOO_LONG = "It is too long. Define a part of it first, under a name of its own."
#: A refusal shows this many characters on each side of the mistake.
_SHOWN = 70
_HINTS = (
    dict.fromkeys(("=", "==", "!="), "Compare with < or >, as no surrogate hits a value exactly.")
    | dict.fromkeys("&|!~", 'Use the words "and", "or" and "not" in place of these signs.')
    | dict.fromkeys(_QUOTES, "The quote is never closed.")
)

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_LOGICAL = ("and", "or", "not")
#: The operators, by their sign and their number of arguments.
_OPERATORS: dict[tuple[str, int], Callable[..., Tensor]] = {
    ("+", 1): operator.pos,
    ("-", 1): operator.neg,
    ("not", 1): lambda event: 1 - event,
    ("+", 2): operator.add,
    ("-", 2): operator.sub,
    ("*", 2): operator.mul,
    ("/", 2): operator.truediv,
    ("**", 2): operator.pow,
    ("and", 2): torch.minimum,
    ("or", 2): torch.maximum,
}
_FUNCTIONS = {name: getattr(torch, name) for name in ("abs", "sqrt", "exp", "log", "log10")}
#: These apply over the steps of one series, or over several values.
_REDUCTIONS = ("min", "max", "mean", "sum")


class Step(NamedTuple):
    """A token of an expression, and what it applies to.

    Attributes:
        kind: "number", "name", "sign" or "function"; "other" or "end" only while parsing.
        text: The token, without the quotes of a name.
        position: Where it starts in the definition, counting from 0.
        arguments: How many of the values before it an operator or a function takes.
        comparisons: The signs between those values, if it is a chain such as 1 < depth <= 2.
    """

    kind: str
    text: str
    position: int
    arguments: int = 0
    comparisons: tuple[str, ...] = ()


@dataclass(frozen=True)
class Value:
    """What a name or an expression comes to.

    Attributes:
        numbers: Its values, (steps, ...). There is one step unless it is a series.
        series: The series whose steps it has, if any.
        event: Whether it is either true (1) or false (0).
    """

    numbers: Tensor
    series: OutputSpec | None = None
    event: bool = False


@dataclass(frozen=True)
class Definition:
    """NAME=EXPRESSION, as it was typed, and as steps that each come after their arguments."""

    text: str
    name: str
    steps: tuple[Step, ...]

    @property
    def expression(self) -> str:
        return _DEFINED_NAME.sub("", self.text, count=1).strip()

    @property
    def names(self) -> list[Step]:
        """The steps that name an input, an output or an earlier definition."""
        return [step for step in self.steps if step.kind == "name"]

    def evaluate(self, look_up: Callable[[str], Value], like: Tensor) -> Value:
        """Compute each step once.

        Args:
            look_up: Gives the value of a name.
            like: A tensor with the shape, type and device of the result, (1, ...).
        """
        stack: list[Value] = []
        for step in self.steps:
            if step.kind == "number":
                stack.append(Value(like.new_full([1] * like.ndim, float(step.text))))
            elif step.kind == "name":
                stack.append(look_up(step.text))
            else:
                try:
                    stack[-step.arguments :] = [_apply(step, stack[-step.arguments :])]
                except FloodgateError as error:
                    raise mistake(self.text, step.position, str(error)) from None
        (result,) = stack
        if result.series:
            reason = "This gives a series. Make it one number, with max, min, mean or sum."
            raise mistake(self.text, self.steps[-1].position, reason)
        return replace(result, numbers=result.numbers.expand_as(like))


def mistake(text: str, position: int, reason: str) -> FloodgateError:
    """Make the refusal that points at a position in a definition, counting from 0."""
    before = text[:position]
    after = text[position:]
    if len(before) > _SHOWN:
        before = "..." + before[-_SHOWN:]
    if len(after) > _SHOWN:
        after = after[:_SHOWN] + "..."
    return Code.WRONG_EXPRESSION.refusal(
        text=before + after, position=position + 1, reason=reason, pointer=" " * len(before) + "^"
    )


def parse_definition(text: str) -> Definition:
    """Parse NAME=EXPRESSION, without looking its names up.

    >>> definition = parse_definition('fails = "peak sag" > 2 * limit')
    >>> definition.name, [step.text for step in definition.steps]
    ('fails', ['peak sag', '2', 'limit', '*', '>'])
    """
    head = _DEFINED_NAME.match(text)
    if not head or not head[1]:
        raise mistake(text, 0, "It needs a name first, as in fails=sag < 0.08.")
    return Definition(text, _unquoted(head[1].rstrip()), _Outline(text, head.end()).steps())


def _unquoted(name: str) -> str:
    mark = name[0]
    return name[1:-1].replace(2 * mark, mark) if mark in _QUOTES else name


class _Outline:
    """The tokens of an expression, and the way back to them from the nodes of Python's tree."""

    def __init__(self, text: str, start: int) -> None:
        self.text = text
        self.tokens = [
            Step(str(match.lastgroup), _SPELLINGS.get(match[0], match[0]), match.start())
            for match in islice(_TOKEN.finditer(text, start), _MOST_TOKENS)
        ]
        if len(self.tokens) == _MOST_TOKENS:
            raise mistake(text, self.tokens[-1].position, _TOO_LONG)

    def steps(self) -> tuple[Step, ...]:
        words = (_IN_OUTLINE.get(token.kind, token.text) for token in self.tokens)
        outline = "".join(word.ljust(_TOKEN_WIDTH) for word in words)
        try:
            tree = ast.parse(outline, mode="eval")
        except SyntaxError as error:
            # The parser counts columns from 1, and gives 0 for the end.
            raise self._unexpected(error.offset - 1 if error.offset else len(outline)) from None
        except MemoryError:
            # This is how the parser reports brackets and signs that nest too deeply for it.
            raise mistake(self.text, self.tokens[0].position, _TOO_LONG) from None
        return tuple(self._steps_of(tree.body))

    def _steps_of(self, node: ast.expr) -> Iterator[Step]:
        """List the steps of a node, each after its arguments. These are all the allowed nodes."""
        token = self.tokens[node.col_offset // _TOKEN_WIDTH]
        match node:
            case ast.Name():
                yield token._replace(text=_unquoted(token.text))
            case ast.UnaryOp(operand=operand):
                yield from self._steps_of(operand)
                yield token._replace(arguments=1)
            case ast.BinOp(left=left, right=right):
                yield from self._steps_of(left)
                yield from self._steps_of(right)
                yield self._sign_before(right)._replace(arguments=2)
            case ast.BoolOp(values=[first, *others]):
                yield from self._steps_of(first)
                for other in others:
                    yield from self._steps_of(other)
                    yield self._sign_before(other)._replace(arguments=2)
            case ast.Compare(left=first, comparators=others):
                for operand in (first, *others):
                    yield from self._steps_of(operand)
                signs = [self._sign_before(other) for other in others]
                chain = tuple(sign.text for sign in signs)
                yield signs[-1]._replace(arguments=len(chain) + 1, comparisons=chain)
            case ast.Call(func=ast.Name(), args=[_, *_], keywords=[]) if token.kind == "name":
                for argument in node.args:
                    yield from self._steps_of(argument)
                yield token._replace(kind="function", arguments=len(node.args))
            case _:
                reason = "Expected a number, a name, or a function with its values."
                raise mistake(self.text, token.position, reason)

    def _sign_before(self, operand: ast.expr) -> Step:
        """Find the operator of a right operand, since the tree holds no positions of operators."""
        earlier = self.tokens[: operand.col_offset // _TOKEN_WIDTH]
        return next(token for token in reversed(earlier) if token.text != "(")

    def _unexpected(self, column: int) -> FloodgateError:
        """Explain a syntax error at a column of the outline."""
        number = column // _TOKEN_WIDTH
        if number >= len(self.tokens):
            return mistake(self.text, len(self.text), "Expected a number or a name at the end.")
        token = self.tokens[number]
        if token.text in ("(", ")"):
            hint = "Brackets come in pairs, and end after a value."
        elif token.kind in ("name", "other"):
            hint = _HINTS.get(token.text, "Put a name that holds spaces or signs in quotes.")
        else:
            hint = "Put one operator between each two values."
        reason = f'It cannot be read from "{token.text}" on. {hint}'
        return mistake(self.text, token.position, reason)


def _apply(step: Step, arguments: list[Value]) -> Value:
    """Apply an operator or a function."""
    word = step.text
    numbers = [argument.numbers for argument in arguments]
    series = _common_series(arguments)
    all_events = all(argument.event for argument in arguments)
    if step.comparisons:
        truths = map(_compare, step.comparisons, numbers, numbers[1:])
        return Value(reduce(torch.minimum, truths), series, event=True)
    if step.kind == "sign":
        if word in _LOGICAL and not all_events:
            raise FloodgateError(f'"{word}" is for comparisons, such as sag < 0.08.')
        return Value(_OPERATORS[word, len(numbers)](*numbers), series, event=word in _LOGICAL)
    if word in _REDUCTIONS:
        event = all_events and word in ("min", "max")
        if len(numbers) > 1:
            return Value(_reduce_values(word, numbers), series, event)
        if not series:
            raise FloodgateError(f"{word} takes a series, or several values.")
        return Value(_reduce_steps(word, numbers[0], series), None, event)
    if word not in _FUNCTIONS:
        raise unknown_name_error("function", word, [*_REDUCTIONS, *_FUNCTIONS])
    if len(numbers) > 1:
        raise FloodgateError(f"{word} takes one value.")
    return Value(_FUNCTIONS[word](numbers[0]), series)


def _common_series(arguments: list[Value]) -> OutputSpec | None:
    series = [argument.series for argument in arguments if argument.series]
    if any(other.positions != series[0].positions for other in series[1:]):
        raise FloodgateError(
            "These series have different steps, so they cannot be combined step by step."
        )
    return series[0] if series else None


def _compare(sign: str, left: Tensor, right: Tensor) -> Tensor:
    """Give 1 or 0, but NaN for a run that has no value."""
    truth = _COMPARISONS[sign](left, right).double()
    return torch.where(left.isnan() | right.isnan(), torch.nan, truth)


def _reduce_values(word: str, numbers: list[Tensor]) -> Tensor:
    pairwise = {"min": torch.minimum, "max": torch.maximum}.get(word, torch.add)
    result = reduce(pairwise, numbers)
    return result / len(numbers) if word == "mean" else result


def _reduce_steps(word: str, numbers: Tensor, series: OutputSpec) -> Tensor:
    if word == "mean":
        weights = sent_to(numbers.device, series.weights / series.weights.sum())
        return torch.tensordot(weights[None], numbers, dims=1)
    if word == "sum":
        return numbers.sum(0, keepdim=True)
    return numbers.amin(0, keepdim=True) if word == "min" else numbers.amax(0, keepdim=True)
