"""Putting a run's values in place of {name} or {name:format}, and the rounding that this causes."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError, unknown_name_error
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics
from floodgate_torch.files.reading import detect_encoding

if TYPE_CHECKING:
    # Workers import this module to fill templates, and should not wait for SciPy.
    from floodgate_torch.inputs.joint import Inputs

TEMPLATE_SUFFIXES = (".tpl", ".tmpl", ".template")
_LARGEST_TEMPLATE_BYTES = 2**27
#: How to write True and False in each kind of file that does not write them as Python does.
_TRUTH_CASE = {".r": str.upper} | dict.fromkeys(
    (".json", ".toml", ".xml", ".m", ".jl", ".js", ".lua", ".c", ".h", ".cpp", ".mos"), str.lower
)
_BRACES = re.compile(r"\{\{(?P<escaped>[^\W\d]\w*(?::[^{}\s]+)?)\}\}|\{(?P<inside>[^{}\n]+)\}")
#: After such text, braces belong to another language, as in ${HOME} and \frac{a}{b}.
_BEFORE_FOREIGN_BRACES = re.compile(r"(\$|\\\w+|\})\Z")
#: Python's formats, less those that no solver reads. After a space, as in {a: 1}, a type is needed.
_FORMAT = re.compile(
    r"(?! [\d.]*$)(?:.?[<>^=])?[-+ ]?#?0?(?P<width>\d{0,3})(?:\.\d\d?)?(?P<type>[eEfFgGds]?)"
)
_WORDS_FOR_TRUTH = re.compile(r"([^/\s]+)/([^/\s]+)")
#: The formats of C and Fortran are recognised only so that they can be refused.
_UNSUPPORTED_FORMAT = re.compile(r"%\S+|[A-Za-z]{1,2}\d+(\.\d+)?|[\d.,_]+[A-Za-z%]")
#: Rounding moves a value past a share of its distribution. These shares are reported, and refused.
_COARSE_SHARE = 1 / 60
_TOO_COARSE_SHARE = 0.25
_MOST_NUDGES = 80


@dataclass(frozen=True)
class Field:
    """A place for an input's value, in a command or a template."""

    name: str
    format: str = ""

    def __str__(self) -> str:
        return f"{{{self.name}:{self.format}}}" if self.format else f"{{{self.name}}}"

    def text(self, value: Any) -> str:
        """Write the value. A float has all its digits, unless the format says otherwise.

        >>> Field("a", "8.3f").text(0.12345), Field("on", "T/F").text(False)
        ('   0.123', 'F')
        """
        if not self.format:
            return str(value)
        if words := _WORDS_FOR_TRUTH.fullmatch(self.format):
            if isinstance(value, bool):
                return words[1] if value else words[2]
        elif parts := _FORMAT.fullmatch(self.format):
            as_word = isinstance(value, bool) and parts["type"] in ("", "s")
            with suppress(ValueError):
                text = format(str(value) if as_word else value, self.format)
                if parts["width"] and len(text) > int(parts["width"]):
                    raise Code.FIELD_TOO_NARROW.refusal(field=self, text=text.strip())
                return text
        raise Code.WRONG_FORMAT.refusal(field=self, value=repr(value))

    def rounded(self, value: float) -> float:
        """Return the number that the field shows. Its width and fill change no digit."""
        digits = re.search(r"(\.\d+)?[eEfFgG]?$", self.format)
        return float(format(value, digits[0])) if digits else value


def _parse_field(inside: str, names: Collection[str]) -> Field | None:
    """Return the field that the text inside a pair of braces stands for, if any."""
    if inside in names:
        return Field(inside)
    name, _, spec = inside.rpartition(":")
    patterns = (_FORMAT, _WORDS_FOR_TRUTH, _UNSUPPORTED_FORMAT)
    if name in names and spec.strip() and any(pattern.fullmatch(spec) for pattern in patterns):
        return Field(name, spec)
    return None


def fill(text: str, values: Mapping[str, Any], truth_case: Callable[[str], str] = str) -> str:
    """Put the values in their fields, and leave other braces as they are.

    Args:
        truth_case: Rewrites "True" and "False", where they have no format and no quotes.

    >>> fill('{"a": {a}, "b": "{{b}}", "c": {c}}', {"a": 0.1, "c": True}, str.lower)
    '{"a": 0.1, "b": "{b}", "c": true}'
    """

    def replacement(braces: re.Match[str]) -> str:
        if braces["escaped"]:
            return braces[0][1:-1]
        field = _parse_field(braces["inside"], values)
        if field is None:
            return braces[0]
        value = values[field.name]
        is_quoted = text.startswith(("'", '"'), braces.end())
        if isinstance(value, bool) and not field.format and not is_quoted:
            return truth_case(str(value))
        return field.text(value)

    return _BRACES.sub(replacement, text)


def _braces_in(text: str) -> Iterator[tuple[str, bool]]:
    """Yield what is inside each pair of braces, and whether it belongs to another language."""
    for braces in _BRACES.finditer(text):
        before = text[max(0, braces.start() - 30) : braces.start()]
        yield braces["inside"] or "", bool(_BEFORE_FOREIGN_BRACES.search(before))


def has_fields(text: str, names: Collection[str]) -> bool:
    return any(_parse_field(inside, names) and not foreign for inside, foreign in _braces_in(text))


def fields_in(texts: Mapping[str, str], names: Collection[str]) -> list[Field]:
    """List the fields of some texts, given by their place, and refuse a misspelled one."""
    braces = [(place, *pair) for place, text in texts.items() for pair in _braces_in(text)]
    parsed = (_parse_field(inside, names) for _, inside, _ in braces)
    fields = list(dict.fromkeys(filter(None, parsed)))
    unused = set(names) - {field.name for field in fields}
    for place, inside, foreign in braces:
        name = inside.partition(":")[0]
        if _parse_field(inside, names) or not name.isidentifier() or name in names:
            continue
        if name == inside:
            is_mistake = not foreign
        else:
            # Code has formats too, so one counts as ours only if its name is nearly an input's.
            is_mistake = bool(_parse_field(inside, [name]) and get_close_matches(name, unused))
        if is_mistake:
            raise FloodgateError(
                f"{place}: {unknown_name_error('input', name, names)} "
                f"If the braces are meant as they stand, write {{{{{inside}}}}}."
            )
    return fields


@dataclass(frozen=True)
class Template:
    """A file of which each run gets a filled copy.

    Attributes:
        names: Its paths in a run's folder. A second one lacks the suffix, such as ".tpl".
        mode: The permissions of the copies.
    """

    source: Path
    names: tuple[str, ...]
    text: str
    encoding: str
    mode: int

    @classmethod
    def read(cls, path: Path, name: str) -> Self:
        status = path.stat()
        limits.require_at_most(status.st_size, _LARGEST_TEMPLATE_BYTES, "bytes", path)
        encoding = detect_encoding(path)
        try:
            text = path.read_bytes().decode(encoding, "surrogateescape")
        except UnicodeError:
            raise FloodgateError(f"{path} is not valid {encoding} text.") from None
        has_suffix = path.suffix in TEMPLATE_SUFFIXES
        names = (name, name.removesuffix(path.suffix)) if has_suffix else (name,)
        return cls(path, names, text, encoding, status.st_mode & 0o777 | 0o600)

    def filled(self, values: Mapping[str, Any]) -> str:
        return fill(self.text, values, _TRUTH_CASE.get(Path(self.names[-1]).suffix.lower(), str))

    def write(self, values: Mapping[str, Any], folder: Path) -> None:
        try:
            content = self.filled(values).encode(self.encoding, "surrogateescape")
        except UnicodeError:
            raise FloodgateError(
                f"The encoding of {self.source} lacks a character of a label that is to be filled "
                "in. Save that file as UTF-8."
            ) from None
        for name in self.names:
            (folder / name).write_bytes(content)
            (folder / name).chmod(self.mode)


class Rounding:
    """Maps (rows, inputs) to the numbers that a program sees, once its fields have rounded them.

    All the fields of an input then show one and the same number.
    """

    def __init__(self, inputs: "Inputs", fields: Sequence[Field]) -> None:
        self._inputs = inputs
        self._fields_by_column: dict[int, list[Field]] = {}
        for column, name in enumerate(inputs.names):
            formatted = [field for field in fields if field.name == name and field.format]
            if formatted and not inputs.marginals[column].labels:
                self._fields_by_column[column] = formatted

    def __call__(self, x: Array) -> Array:
        seen = x.copy()
        for column, fields in self._fields_by_column.items():
            marginal = self._inputs.marginals[column]
            if not marginal.discrete:
                low, high = marginal.support
                values = x[:, column].tolist()
                seen[:, column] = [_rounded_within(value, fields, low, high) for value in values]
        return seen

    def require_faithful(self, x: Array) -> None:
        """Refuse, or warn of, a format that distorts the distribution of these rows."""
        seen = self(x)
        for column, fields in self._fields_by_column.items():
            before = x[:, column]
            after = seen[:, column]
            cdf = self._inputs.marginals[column].cdf
            moved_share = np.abs(cdf(after) - cdf(before)).max()
            unshown = [v for v in after.tolist() if any(field.rounded(v) != v for field in fields)]
            breaks_dependence = any(
                factor.impossible(seen[:, factor.columns])[0].any()
                for factor in self._inputs.factors
                if column in factor.columns
            )
            value = unshown[0] if unshown else before[np.abs(before - after).argmax()]
            worst = max(fields, key=lambda field: abs(field.rounded(value) - value))
            facts = {"field": worst, "value": value, "shown": worst.rounded(value)}
            if unshown or breaks_dependence or moved_share > _TOO_COARSE_SHARE:
                raise Code.TOO_FEW_DIGITS.refusal(**facts)
            if moved_share > _COARSE_SHARE:
                log_diagnostics([Code.FEW_DIGITS(**facts)])


def _rounded_within(value: float, fields: list[Field], low: float, high: float) -> float:
    """Return the nearest number between `low` and `high` that all the fields can show."""
    nudge = 0.0
    for _ in range(_MOST_NUDGES):
        seen = value + nudge
        # Twice, as a later field may round to a number that an earlier one cannot show.
        for field in 2 * fields:
            seen = field.rounded(seen)
        if low <= seen <= high:
            return seen
        nudge = 1.5 * nudge or (value - seen) / 4
    return value
