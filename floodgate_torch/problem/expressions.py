"""The language of derived outputs. A text is only ever parsed into a tree, and never run."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.diagnostics.catalog import Code

COMPARISONS = ("<", "<=", ">", ">=")
#: How tightly each operator binds.
_BETWEEN = {"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6, "**": 8} | dict.fromkeys(
    COMPARISONS, 4
)
_BEFORE = {"not": 3, "-": 7, "+": 7}
_SPELLINGS = {"^": "**", "≤": "<=", "≥": ">=", "−": "-", "×": "*"}
_QUOTED = r""" "(?:[^"]|"")*" | '(?:[^']|'')*' | `[^`]*` """
_NAME = re.compile(rf"""\s*({_QUOTED} | [^=<>!"'`]*?)\s*=(?!=)""", re.VERBOSE)
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | (?P<sign>(?:and|or|not)(?![\w.]) | \*\* | [<>=!]=? | [-+*/^(),≤≥−×])
    | (?P<name>[^\W\d][\w.]* | {_QUOTED})
    | (?P<other>\S)""",
    re.VERBOSE,
)
#: So that the parser never goes deeper than Python's stack.
_MOST_TOKENS = 300


@dataclass(frozen=True, eq=False)
class Node:
    """A token, or an operator or a function with its arguments. `position` counts from 0.

    Two operators may share an argument, as both comparisons in 1 < depth < 2 do.
    """

    kind: Literal["number", "name", "sign", "function", "other", "end"]
    text: str
    position: int
    arguments: tuple["Node", ...] = ()


@dataclass(frozen=True)
class Definition:
    """NAME=EXPRESSION, as it was typed and as a tree."""

    text: str
    name: str
    root: Node

    @property
    def expression(self) -> str:
        return _NAME.sub("", self.text, count=1).strip()

    @cached_property
    def steps(self) -> list[Node]:
        """List each node once, after its arguments."""
        ordered: dict[Node, None] = {}
        waiting = [self.root]
        while waiting:
            missing = [each for each in waiting[-1].arguments if each not in ordered]
            if missing:
                waiting.append(missing[0])
            else:
                ordered[waiting.pop()] = None
        return list(ordered)

    @cached_property
    def names(self) -> list[str]:
        """The names that it uses."""
        return [node.text for node in self.steps if node.kind == "name"]


def mistake(text: str, position: int, reason: str) -> FloodgateError:
    return Code.WRONG_EXPRESSION.refusal(
        text=text, position=position + 1, reason=reason, pointer=" " * position + "^"
    )


def parse_definition(text: str) -> Definition:
    """
    >>> found = parse_definition('fails = "peak sag" > 2 * limit')
    >>> found.name, found.root.text, [each.text for each in found.root.arguments]
    ('fails', '>', ['peak sag', '*'])
    """
    if not (named := _NAME.match(text)) or not named[1]:
        raise mistake(text, 0, "It needs a name first, as in fails=sag < 0.08.")
    parser = _Parser(text, named.end())
    root = parser.expression()
    parser.expect("", "an operator")
    return Definition(text, _unquoted(named[1]), root)


def _unquoted(text: str) -> str:
    mark = text[0]
    return text[1:-1].replace(2 * mark, mark) if mark in "\"'`" else text


class _Parser:
    """By precedence climbing."""

    def __init__(self, text: str, start: int) -> None:
        self.text, self.tokens = text, [Node("end", "", len(text))]
        for found in reversed([*_TOKEN.finditer(text, start)]):
            word = _SPELLINGS.get(found[0], found[0])
            self.tokens.append(Node(found.lastgroup, word, found.start()))  # type: ignore[arg-type]
        if len(self.tokens) > _MOST_TOKENS:
            reason = "It is too long. Define a part of it first, under a name of its own."
            raise mistake(text, self.tokens[-_MOST_TOKENS].position, reason)

    def expression(self, looser: int = 0) -> Node:
        """Up to an operator that binds no more tightly than that."""
        left, compared = self._operand(), None
        while (strength := _BETWEEN.get(self.tokens[-1].text, 0)) > looser:
            sign = self.tokens.pop()
            right = self.expression(strength - (sign.text == "**"))
            joined = Node("sign", sign.text, sign.position, (left, right))
            if compared and sign.text in COMPARISONS:
                # As in 1 < depth < 2.
                second = Node("sign", sign.text, sign.position, (compared, right))
                joined = Node("sign", "and", sign.position, (left, second))
            left, compared = joined, right if sign.text in COMPARISONS else None
        return left

    def _operand(self) -> Node:
        token = self.tokens[-1]
        if token.kind not in ("number", "name") and token.text not in ("(", *_BEFORE):
            raise self._unexpected("a number or a name")
        self.tokens.pop()
        if token.text in _BEFORE:
            return Node("sign", token.text, token.position, (self.expression(_BEFORE[token.text]),))
        if token.text == "(":
            inner = self.expression()
            self.expect(")", 'an operator or ")"')
            return inner
        if token.kind == "number" or self.tokens[-1].text != "(":
            return Node(token.kind, _unquoted(token.text), token.position)
        arguments: list[Node] = []
        while self.tokens[-1].text == ("," if arguments else "("):
            self.tokens.pop()
            arguments.append(self.expression())
        self.expect(")", 'an operator, "," or ")"')
        return Node("function", token.text, token.position, tuple(arguments))

    def expect(self, text: str, described: str) -> None:
        if self.tokens[-1].text != text:
            raise self._unexpected(described)
        self.tokens.pop()

    def _unexpected(self, expected: str) -> FloodgateError:
        token = self.tokens[-1]
        found = "the end" if token.kind == "end" else f'"{token.text}"'
        hint = ""
        if token.text in ("=", "==", "!="):
            hint = " Compare with < or >, as no surrogate hits a value exactly."
        elif token.text in ("&", "|", "!", "~"):
            hint = " Write and, or, not."
        elif token.text in ('"', "'", "`"):
            hint = " The quote is never closed."
        elif token.kind in ("name", "other"):
            hint = " Put a name that holds spaces or signs in quotes."
        return mistake(self.text, token.position, f"Expected {expected}, but found {found}.{hint}")
