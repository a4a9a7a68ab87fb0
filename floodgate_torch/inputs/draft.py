"""What marks a law as a draft, and says how far it may be off."""

from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import Field

from floodgate_torch.basics.settings import Settings
from floodgate_torch.inputs.marginals import build_marginal


class Draft(Settings):
    """The `draft:` section of a file of inputs.

    Attributes:
        runs: The independent draws that the law was fitted to.
        inputs: Those whose law, and whose dependence on others, nobody has confirmed.
        stratified: Those among them that are as even as in a Latin hypercube, and so better known.
        rivals: Name -> another law that fits about as well.
        correlation: Pairs that count as independent, and the correlation that they may have.
    """

    runs: int = Field(ge=3)
    inputs: list[str]
    stratified: list[str] = Field(default_factory=list)
    rivals: dict[str, dict[str, Any]] = Field(default_factory=dict)
    correlation: list[tuple[str, str, Annotated[float, Field(gt=-1, lt=1)]]] = Field(
        default_factory=list
    )


def checked_draft(content: Any, names: Sequence[str]) -> Draft | None:
    """The section, as far as it concerns these inputs; None if it concerns none."""
    if content is None:
        return None
    draft = Draft.checked(content, "draft")
    doubted = [name for name in names if name in draft.inputs]
    kept = {
        "inputs": doubted,
        "stratified": [name for name in doubted if name in draft.stratified],
        "rivals": {
            n: build_marginal(n, law).spec for n, law in draft.rivals.items() if n in doubted
        },
        "correlation": [
            t for t in draft.correlation if {*t[:2]} <= {*names} and {*t[:2]} & {*doubted}
        ],
    }
    return draft.model_copy(update=kept) if doubted else None
