"""Giving a function one keyword, or a command one flag, for each of some declared options."""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, TypeVar

from pydantic.fields import FieldInfo

_Returned = TypeVar("_Returned")
Fields = Mapping[str, FieldInfo]


def expanded(
    function: Callable[..., _Returned],
    groups: Mapping[str, Fields],
    declare: Callable[[str, FieldInfo], tuple[Any, Any]],
) -> Callable[..., _Returned]:
    """The function with the options of each group in place of the parameter of its name.

    That parameter gets a dict of those that were set. An option may be in several groups.
    `declare` gives an option's annotation and default.
    """
    own, parameters = inspect.signature(function), dict[str, inspect.Parameter]()
    for name, parameter in own.parameters.items():
        for option, field in groups.get(name, {}).items():
            annotation, default = declare(option, field)
            keyword = parameter.replace(name=option, annotation=annotation, default=default)
            parameters.setdefault(option, keyword)
        if name not in groups:
            parameters[name] = parameter

    @wraps(function, assigned=("__module__", "__name__", "__qualname__", "__doc__"))
    def call(*arguments: Any, **keywords: Any) -> _Returned:
        given = {
            name: {
                option: keywords[option] for option in fields if keywords.get(option) is not None
            }
            for name, fields in groups.items()
        }
        rest = {k: v for k, v in keywords.items() if not any(k in own for own in groups.values())}
        return function(*arguments, **rest, **given)

    call.__signature__ = own.replace(parameters=list(parameters.values()))  # type: ignore[attr-defined]
    return call


def with_keywords(
    **groups: Fields,
) -> Callable[[Callable[..., _Returned]], Callable[..., _Returned]]:
    """For a public function, whose docstring ends in its arguments."""

    def decorate(function: Callable[..., _Returned]) -> Callable[..., _Returned]:
        call = expanded(function, groups, lambda _, field: (inspect.Parameter.empty, field.default))
        lines = [f"{n}: {f.description}" for fields in groups.values() for n, f in fields.items()]
        indents: Any = {"initial_indent": " " * 4, "subsequent_indent": " " * 8}
        wrapped = (textwrap.fill(line, 96, **indents) for line in lines)
        call.__doc__ = "\n".join([inspect.getdoc(function) or "", *wrapped])
        return call

    return decorate
