"""Each code's entry, for `floodgate explain` and for the manual."""

import tomllib
from importlib import resources


def explanations() -> dict[str, dict[str, str]]:
    """Heading -> code -> what it means, and what to do."""
    return tomllib.loads(
        resources.files(__package__).joinpath("explanations.toml").read_text("utf-8")
    )
