"""`floodgate explain`."""

import textwrap
from typing import Annotated

from typer import Argument

from floodgate_torch.basics.errors import unknown
from floodgate_torch.diagnostics.explanations import explanations


def explain(code: Annotated[str, Argument(help="As a message has it in square brackets.")]) -> None:
    """Say what a warning, a note or a refusal means, and what to do."""
    known = {name: text for section in explanations().values() for name, text in section.items()}
    if (code := code.strip("[]")) not in known:
        raise unknown("code", code, list(known))
    print(textwrap.fill(known[code], 100, break_on_hyphens=False))
