"""The options of an analysis."""

from typing import Literal

from pydantic import Field

from floodgate_torch.engine.anchors import FEWEST_POINTS, MOST_POINTS
from floodgate_torch.settings import Settings

#: Redraws add sqrt(1 + 1/K) to part of the noise. docs/validation.md measures the choice.
DEFAULT_K = 4
#: With few rows the surrogate-only pass is the whole cost, so more redraws are free.
FEW_ROWS_K, FEW_EVALUATIONS = 16, 2**21
#: With very many, time counts, and `anchored` is hardly wider for fewer.
MANY_ROWS_K, MANY_EVALUATIONS = 2, 2**24


class AnalysisSettings(Settings):
    """The `analysis:` section of a config. `fg.analyze` describes each option."""

    method: Literal["anchored", "classic", "panin", "plugin"] = "anchored"
    index: Literal["total", "first", "both", "shapley", "interaction"] = "total"
    groups: dict[str, list[str]] | None = None
    targets: list[str] | None = Field(None, min_length=1)
    outputs: list[str] | None = Field(None, min_length=1)
    alpha: float = Field(0.05, gt=0, lt=1)
    threshold: float | None = Field(None, gt=0, lt=1)
    margins: Literal["scaled", "cautious"] | None = None
    k: int | None = Field(None, ge=1, le=10_000)
    anchor_points: int | None = Field(None, ge=FEWEST_POINTS, le=MOST_POINTS)
    seed: int = Field(0, ge=0)
    chunk_size: int | None = Field(None, ge=1)
    drop_failed: bool = False

    def for_pass(self, rows: int, targets: int) -> "AnalysisSettings":
        """These settings with the blanks filled in."""
        # "Negligible" is the verdict that an effect which no run shows would make false.
        margins = self.margins or ("cautious" if self.threshold else "scaled")
        return self.model_copy(update={"k": self.redraws(rows, targets), "margins": margins})

    def redraws(self, rows: int, targets: int) -> int:
        """K, for a pass of this size."""
        few = rows * targets * FEW_ROWS_K <= FEW_EVALUATIONS
        many = rows * targets * DEFAULT_K > MANY_EVALUATIONS and self.method == "anchored"
        return self.k or (FEW_ROWS_K if few else MANY_ROWS_K if many else DEFAULT_K)
