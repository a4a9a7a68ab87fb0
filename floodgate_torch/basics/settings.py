"""Declaring options, and validating them with messages meant for people."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic.fields import FieldInfo

from floodgate_torch.basics.errors import FloodgateError, unknown_name_error

#: The options that a user has set, by name, before they are validated.
Options = dict[str, Any]


def _as_texts(value: Any) -> list[str]:
    is_several = isinstance(value, Iterable) and not isinstance(value, str)
    return [str(item) for item in value] if is_several else [str(value)]


#: A list of texts, for which a single text may be given.
Texts = Annotated[list[str], BeforeValidator(_as_texts)]


def option(default: Any, meaning: str, metavar: str | None = None, **bounds: Any) -> Any:
    """Declare a field that is also a flag. `metavar` stands for its value in the help."""
    return Field(default, description=meaning, title=metavar, **bounds)


class Settings(BaseModel):
    """A frozen set of validated options, in which an unknown key is an error."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )

    @classmethod
    def declared(
        cls, *, only: Collection[str] = (), but: Collection[str] = ()
    ) -> dict[str, FieldInfo]:
        """Return the declarations of all the options, or of `only` some, or of all `but` some."""
        return {
            name: cls.model_fields[name] for name in only or cls.model_fields if name not in but
        }

    @classmethod
    def chosen(cls, place: object, *sources: Mapping[str, Any] | None) -> Self:
        """Take each option from the first source that sets it to something other than None.

        This is the one rule of precedence. Callers list the arguments, then the config, then the
        checkpoint. The defaults come last.
        """
        pairs = (pair for source in reversed(sources) for pair in (source or {}).items())
        return cls.checked({name: value for name, value in pairs if value is not None}, place)

    @classmethod
    def checked(cls, values: object, place: object) -> Self:
        """Validate `values`, naming `place` and the key in the error."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise FloodgateError(f"{place}: {cls._explain(error)}") from None

    @classmethod
    def _explain(cls, error: ValidationError) -> str:
        """Describe one problem. An unknown key comes first, since it may cause the others."""
        problem = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        key = ".".join(map(str, problem["loc"]))
        if problem["type"] == "extra_forbidden":
            return str(unknown_name_error("key", key, cls._keys_of_section(problem["loc"][:-1])))
        if problem["type"] == "missing":
            return f"{key} is missing."
        # To pydantic, "Input" is the value. To our users, it is an input of their simulator.
        expected = re.sub(r"^Input\b", "It", problem["msg"])
        return f"{key or 'the content'} is {repr(problem['input'])[:80]}. {expected}."

    @classmethod
    def _keys_of_section(cls, section_path: tuple[int | str, ...]) -> list[str]:
        """List the dotted keys that a nested section accepts."""
        section: Any = cls
        for name in section_path:
            annotation = section.model_fields[name].annotation
            section = getattr(annotation, "__args__", [annotation])[0]
        return [
            ".".join([*map(str, section_path), field.alias or key])
            for key, field in section.model_fields.items()
        ]
