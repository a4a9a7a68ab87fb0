"""Declaring options, and validating them with messages meant for people."""

from collections.abc import Collection, Iterable, Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic.fields import FieldInfo

from floodgate_torch.basics.errors import FloodgateError, unknown

#: The options that were set, by name.
Given = dict[str, Any]


def _listed(texts: Any) -> list[str]:
    several = isinstance(texts, Iterable) and not isinstance(texts, str)
    return [str(text) for text in texts] if several else [str(texts)]


#: One text stands for a list of one.
Texts = Annotated[list[str], BeforeValidator(_listed)]


def option(default: Any, meaning: str, metavar: str | None = None, **bounds: Any) -> Any:
    """A field that is also a flag and a keyword. `metavar` stands for its value in the help."""
    return Field(default, description=meaning, title=metavar, **bounds)


class Settings(BaseModel):
    """A frozen set of options in which an unknown key is an error."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )

    @classmethod
    def declared(
        cls, *, only: Collection[str] = (), but: Collection[str] = ()
    ) -> dict[str, FieldInfo]:
        """The fields, for `options.signatures` to turn into flags or keywords."""
        return {
            name: cls.model_fields[name] for name in only or cls.model_fields if name not in but
        }

    @classmethod
    def chosen(cls, place: object, *sources: Mapping[str, Any] | None) -> Self:
        """The one rule of precedence: each option comes from the first source that sets it.

        Callers list them as: arguments, config, checkpoint. The defaults come last.
        """
        pairs = (pair for source in reversed(sources) for pair in (source or {}).items())
        return cls.checked({name: value for name, value in pairs if value is not None}, place)

    @classmethod
    def checked(cls, values: object, place: object) -> Self:
        """Validate `values`, naming `place` and the key in the error."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            problems = error.errors()
            first = next((p for p in problems if p["type"] == "extra_forbidden"), problems[0])
            key = ".".join(str(part) for part in first["loc"])
            if first["type"] == "extra_forbidden":
                reason = str(unknown("key", key, cls._keys_beside(first["loc"])))
            elif first["type"] == "missing":
                reason = f"{key} is missing."
            else:
                found = repr(first["input"])[:80]
                reason = f"{key or 'the content'} is {found}. {first['msg']}."
            raise FloodgateError(f"{place}: {reason}") from None

    @classmethod
    def _keys_beside(cls, location: tuple[int | str, ...]) -> list[str]:
        section: Any = cls
        for part in location[:-1]:
            annotation = section.model_fields[part].annotation
            section = getattr(annotation, "__args__", [annotation])[0]
        return [
            ".".join([*map(str, location[:-1]), field.alias or key])
            for key, field in section.model_fields.items()
        ]
