"""`floodgate explain`."""

import textwrap
from typing import Annotated

from typer import Argument

from floodgate_torch.basics.errors import unknown_name_error
from floodgate_torch.diagnostics.catalog import CODES


def explain(code: Annotated[str, Argument(help="As a message has it in square brackets.")]) -> None:
    """Say what a warning, a note or a refusal means, and what to do."""
    if (code := code.strip("[]")) not in CODES:
        raise unknown_name_error("code", code, CODES)
    print(textwrap.fill(CODES[code].explanation, 100, break_on_hyphens=False))
