"""Warnings: when to doubt an interval."""

from collections.abc import Sequence

import numpy as np

from floodgate_torch.analysis.questions import Plan
from floodgate_torch.engine.anchors import Anchors
from floodgate_torch.engine.intervals import Bounds, law_evidence, surrogate_error
from floodgate_torch.engine.state import WORST, M, Terms
from floodgate_torch.errors import listing
from floodgate_torch.guards import CONSEQUENCE, LEVEL, telling_draws
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.seeds import Array, Mask

#: The smallest sizes in the coverage study, and the size at which `classic` nears its level.
FEW_ROWS, FEW_BLOCKS, FEW_ROWS_UNANCHORED = 50, 10, 5000
PLUGIN_WARNING = (
    "The method plugin gives the indices of the surrogate, the fitted stand-in. Its intervals do "
    "not cover the simulator's indices."
)


def size_warnings(method: str, terms: Terms, draws: float) -> list[str]:
    warnings = [PLUGIN_WARNING] if method == "plugin" else []
    if terms.rows < FEW_ROWS or terms.blocks < FEW_BLOCKS:
        blocks = f" in {terms.blocks} independent sets" if terms.blocks < terms.rows else ""
        warnings.append(
            f"Only {terms.rows:,} runs{blocks} were analysed. The intervals were tested "
            f"from {FEW_ROWS} runs and {FEW_BLOCKS} independent sets up; with fewer, they may "
            "miss more often than stated."
        )
    elif draws < FEW_ROWS:
        warnings.append(
            f"The {terms.rows:,} runs share inputs, and are worth only about {draws:.0f} "
            f"independent ones. The intervals were checked from {FEW_ROWS} up; they may miss more "
            "often than stated."
        )
    elif method == "classic" and terms.rows < FEW_ROWS_UNANCHORED:
        warnings.append(
            f"With {terms.rows:,} runs, the method classic may miss more often than stated if the "
            "output is skewed. The default method does better at this size."
        )
    return warnings


def output_warnings(
    names: Sequence[str],
    terms: Terms,
    worst: Array,
    found: Bounds,
    constant: Mask,
    cross_fitted: bool,
    in_a_series: bool,
) -> list[str]:
    """Constant outputs, useless surrogates, and errors that rest on a few rows."""
    eps2 = surrogate_error(terms)
    useless = ~constant & (eps2 >= 0.95)
    undefined = ~constant & ~useless & ~found.defined.all(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        share = worst.sum(axis=1) / (terms.mean[:, 0, M] * terms.rows)
    # The error of a good surrogate always has a long tail. It matters once it shows in the width.
    shows = share * eps2 > 0.1 * found.width.mean(1)
    # With folds, the margins already count fits that hang on a few runs.
    dominated = ~constant & ~useless & shows & (share > (0.9 if cross_fitted else 0.5))
    messages = (
        (
            constant & (constant.all() or not in_a_series),
            "{} is constant in these runs. Its indices are undefined, and given as [0, 1].",
        ),
        (
            useless,
            "The surrogate is no better than a constant for {}, so the intervals say little. "
            "Check its inputs' order and units, or train it on more runs.",
        ),
        (undefined, "The estimated variance of {} is not positive, so [0, 1] is given."),
        (
            dominated,
            f"Just {WORST} runs carry most of the surrogate's error for {{}}. Such rare cases make "
            "the intervals less sure than stated. Check those runs, add more, or analyse a "
            "transform of the output, such as its logarithm.",
        ),
    )
    return [text.format(listing(np.array(names)[where])) for where, text in messages if where.any()]


def law_warnings(plan: Plan, terms: Terms, anchors: Anchors, inputs: Inputs) -> list[str]:
    """The test of the law that `anchored` gives for free."""
    evidence = law_evidence(terms, anchors, terms.blocks / telling_draws(inputs, terms.blocks))
    outputs, sets, _ = evidence.shape
    level = LEVEL / (outputs * (sets + 1))
    by_set = evidence[..., 0].min(axis=0)
    asked = sorted(plan.questions, key=lambda question: by_set[question.place])
    suspects = list(dict.fromkeys(q.target for q in asked if by_set[q.place] < level))
    if not suspects and evidence[:, 0, 1].min() >= level:
        return []
    where = (
        f"when {listing(suspects)} is redrawn"
        if suspects
        else f'overall (most of all when "{asked[0].target}" is redrawn)'
    )
    return [
        f"The surrogate varies differently over the runs than under the declared law, {where}. "
        f"The law does not fit the runs, or they were selected. {CONSEQUENCE}"
    ]
