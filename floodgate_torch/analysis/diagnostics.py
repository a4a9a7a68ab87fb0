"""What an analysis has to tell of its own intervals."""

from collections.abc import Callable
from functools import partial

import numpy as np

from floodgate_torch.analysis.estimates import Estimates
from floodgate_torch.analysis.passes import anchor_share
from floodgate_torch.basics.limits import MOST_POINTS
from floodgate_torch.basics.seeds import Mask
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.guards import LEVEL, REDRAFT, effective_draws
from floodgate_torch.inference.anchors import Anchors
from floodgate_torch.inference.intervals import Bounds, Margin, law_evidence, surrogate_error
from floodgate_torch.inference.state import WORST, M, Terms
from floodgate_torch.inputs.inputs_file import draft_misfits
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.questions.estimand import Estimand
from floodgate_torch.results.record import ResultRecord

#: The smallest sizes in the coverage study, and the size at which `classic` nears its level.
FEW_ROWS, FEW_BLOCKS, FEW_ROWS_UNANCHORED = 50, 10, 5000


def size_warnings(method: str, terms: Terms, draws: float) -> list[Diagnostic]:
    found, runs = [Code.PLUGIN_METHOD()] if method == "plugin" else [], terms.rows
    if runs < FEW_ROWS or terms.blocks < FEW_BLOCKS:
        sets = terms.blocks if terms.blocks < runs else None
        found.append(
            Code.FEW_RUNS(runs=runs, sets=sets, tested_runs=FEW_ROWS, tested_sets=FEW_BLOCKS)
        )
    elif draws < FEW_ROWS:
        found.append(Code.FEW_DRAWS(runs=runs, draws=draws, tested_runs=FEW_ROWS))
    elif method == "classic" and runs < FEW_ROWS_UNANCHORED:
        found.append(Code.FEW_RUNS_FOR_CLASSIC(runs=runs))
    return found


def output_warnings(estimates: Estimates, terms: Terms, found: Bounds) -> list[Diagnostic]:
    """Constant outputs, useless surrogates, and errors that rest on a few rows."""
    names, constant, eps2 = np.array(estimates.outputs), estimates.constant, surrogate_error(terms)
    worst, cross_fitted = (
        estimates.state.largest_errors[estimates.rows],
        estimates.margins.cross_fitted,
    )
    endless = np.zeros_like(constant) if estimates.no_variance is None else estimates.no_variance
    useless = ~constant & ~endless & (eps2 >= 0.95)
    undefined = ~constant & ~endless & ~useless & ~found.defined.all(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        share = worst.sum(axis=1) / (terms.mean[:, 0, M] * terms.rows)
        # A good surrogate's error always has a long tail. It matters once it shows in the width.
        shows = share * eps2 > 0.1 * found.width.mean(1)
    # With folds, the margins already count fits that hang on a few runs.
    dominated = ~constant & ~useless & shows & (share > (0.9 if cross_fitted else 0.5))
    events = np.asarray(estimates.margins.jumps) > 0
    dominated &= (estimates.noise is None) & ~events
    # A series may well start from one value.
    steps = {name for each in estimates.series for name in each.outputs}
    causes: dict[Callable[..., Diagnostic], Mask] = {
        Code.CONSTANT_OUTPUT: constant & ~events & [name not in steps for name in names],
        Code.NO_VARIANCE: endless,
        Code.USELESS_SURROGATE: useless,
        Code.VARIANCE_NOT_POSITIVE: undefined,
        partial(Code.RARE_ERRORS, runs=WORST): dominated,
    }
    return [code(outputs=names[where]) for code, where in causes.items() if where.any()]


def law_warnings(
    estimand: Estimand, terms: Terms, anchors: Anchors, inputs: Inputs
) -> list[Diagnostic]:
    """The test of the law that `anchored` gives for free."""
    evidence = law_evidence(terms, anchors, terms.blocks / effective_draws(inputs, terms.blocks))
    outputs, sets, _ = evidence.shape
    level = LEVEL / (outputs * (sets + 1))
    by_set = evidence[..., 0].min(axis=0)
    asked = sorted(estimand.questions, key=lambda question: by_set[question.place])
    suspects = list(dict.fromkeys(q.target for q in asked if by_set[q.place] < level))
    if not suspects and evidence[:, 0, 1].min() >= level:
        return []
    worst = None if suspects else asked[0].target
    return [Code.SURROGATE_VARIES_OTHERWISE(targets=suspects, worst=worst, ways=REDRAFT)]


def points_notes(found: Bounds, anchors: Anchors, rows: int) -> list[Diagnostic]:
    """Only where the surrogate-only pass matters beside the widths in general."""
    added = found.width - found.scaled({Margin.POINTS: 0}).width
    share = float(added.sum() / max(found.width.sum(), 1e-300))
    if share <= 0.2 or not anchor_share(found, rows).any():
        return []
    more = min(16 * anchors.points, MOST_POINTS)
    return [Code.FEW_POINTS(points=anchors.points, share=share, anchor_points=more)]


def pairs_notes(found: Bounds, estimand: Estimand) -> list[Diagnostic]:
    used = np.asarray((found.from_pairs & found.defined).any(axis=0))
    targets = [question.target for question in estimand.questions if used[question.place]]
    return [Code.PAIRS_USED(targets=dict.fromkeys(targets).keys())] if targets else []


def draft_notes(inputs: Inputs) -> list[Diagnostic]:
    if not (draft := inputs.draft):
        return []
    whose = {"all": True} if len(draft.inputs) == len(inputs) else {"inputs": draft.inputs}
    return [Code.DRAFT(runs=draft.runs, **whose), *draft_misfits(inputs)]


def ignored_inputs(result: ResultRecord, inputs: Inputs) -> list[Diagnostic]:
    """For a program, which may pass over a misspelled key without a word.

    They look negligible in every output, and the surrogate gives them far less than its own error.
    """
    varying = [
        name
        for name, law in zip(inputs.names, inputs.marginals, strict=True)
        if law.kind != "constant"
    ]
    linked = {name for factor in inputs.factors for name in factor.names}
    inert: dict[str, bool] = {}
    for row in result.intervals:
        if row.index == "total" and row.estimate is not None:
            trace = max(1e-7, 0.01 * (result.surrogate_error[row.output] or 0))
            inert[row.input] = (
                inert.get(row.input, True) and row.estimate < trace and row.smooth_upper < 0.05
            )
    found = [name for name in varying if inert.get(name) and name not in linked]
    return [Code.NO_EFFECT(inputs=found)] if found else []
