"""What an analysis has to tell of its intervals, its surrogate and its runs."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy

from floodgate_torch.basics.limits import MOST_POINTS
from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.basics.statistics import rankdata
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.guards import LEVEL, REDRAFT, effective_draws
from floodgate_torch.inference.anchors import Anchors
from floodgate_torch.inference.bounds import Bounds, Margin, distribution_evidence, surrogate_error
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.enough_points import anchor_share
from floodgate_torch.inference.estimates import Estimates
from floodgate_torch.inference.state import LARGEST_ERRORS, M, Terms
from floodgate_torch.inputs.inputs_file import draft_misfits
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.problem.problem import Problem
from floodgate_torch.questions.indices import IndexKind
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.runs.store import run_number

#: These are the smallest sizes in the coverage study.
FEW_ROWS = 50
FEW_BLOCKS = 10
#: The method `classic` nears its level at about this size.
_FEW_ROWS_FOR_CLASSIC = 5000

#: Errors look like noise if they are at least this share of the variance; if their median square is
#: at least this share of their mean square; and if near runs differ by this share of what far do.
_NOTICEABLE = 0.02
_SPREAD_OUT = 0.12
_UNRELATED = 0.7
_FEWEST_RESIDUALS = 40
_RUNS_TO_REPEAT = 12

#: A ceiling is sought at so many fresh points for each run, within these limits.
_POINTS_FOR_A_RUN = 30
_CEILING_POINTS = (4096, 2**17)
_MOST_CEILING_OUTPUTS = 50
#: So many equal predictions are a pile, if the `_NEIGHBOURS` next to it all differ.
_PILE = 2
_NEIGHBOURS = 10
#: With so many runs on the pile, their errors there count like any others.
_ENOUGH_RUNS = 20
#: The runs' extreme vouches for the pile if it is within so many standard deviations of it. In a
#: long tail, a run that came so near by chance would hide too much.
_SAME_END = 0.01
_SAME_LONG_END = 0.001
#: The blind spot is about as large as the region in which so many runs are expected.
_BLIND_RUNS = 3


def doubts_about_indices(
    indices: IndexKind, estimates: Estimates, engine: Engine
) -> list[Diagnostic]:
    """List all that the estimates of the listed outputs give reason to say."""
    listed = estimates.select(engine.listed_rows.values())
    terms = listed.terms()
    bounds = listed.bounds()
    anchors = listed.anchors
    steps = {step for series in engine.series for step in series.outputs}
    inputs = engine.selection.runs.inputs
    testable = engine.selection.change.other is None
    return [
        *(_distribution_warnings(indices, terms, anchors, inputs) if anchors and testable else []),
        *size_warnings(listed),
        *output_warnings(listed, list(engine.listed_rows), steps),
        *indices.diagnostics,
        *_pairs_notes(bounds, indices),
        *(_points_notes(bounds, anchors, terms.rows) if anchors else []),
    ]


def size_warnings(estimates: Estimates) -> list[Diagnostic]:
    """Warn if the runs are fewer than the method was tested with."""
    method = estimates.settings.method
    terms = estimates.terms()
    effective_runs = terms.rows * estimates.rule.efficiency
    draws = estimates.rule.draws(terms)
    warnings = [Code.PLUGIN_METHOD()] if method == "plugin" else []
    if terms.rows < FEW_ROWS or terms.blocks < FEW_BLOCKS:
        sets = terms.blocks if terms.blocks < terms.rows else None
        warnings.append(
            Code.FEW_RUNS(runs=terms.rows, sets=sets, tested_runs=FEW_ROWS, tested_sets=FEW_BLOCKS)
        )
    elif effective_runs < FEW_ROWS:
        warnings.append(Code.FEW_EFFECTIVE_RUNS(runs=effective_runs, tested_runs=FEW_ROWS))
    elif draws < FEW_ROWS:
        warnings.append(Code.FEW_DRAWS(runs=terms.rows, draws=draws, tested_runs=FEW_ROWS))
    elif method == "classic" and effective_runs < _FEW_ROWS_FOR_CLASSIC:
        warnings.append(Code.FEW_RUNS_FOR_CLASSIC(runs=terms.rows))
    return warnings


def output_warnings(
    estimates: Estimates, outputs: Sequence[str], steps: set[str]
) -> list[Diagnostic]:
    """Warn of constant outputs, useless surrogates, and errors that rest on a few runs.

    The `steps` of a series may well be constant, as when it starts from one value.
    """
    terms = estimates.terms()
    bounds = estimates.bounds()
    eps2 = surrogate_error(terms)
    constant = estimates.constant
    events = np.asarray(estimates.rule.jumps) > 0
    has_variance = ~constant & ~estimates.no_variance
    useless = has_variance & (eps2 >= 0.95)
    largest_errors = estimates.state.largest_errors[estimates.rows]
    effective_runs = terms.rows * estimates.rule.efficiency
    with np.errstate(invalid="ignore", divide="ignore"):
        share = largest_errors.sum(axis=1) / (terms.mean[:, 0, M] * effective_runs)
        # A good surrogate's error always has a long tail. It matters once it shows in the width.
        shows = share * eps2 > 0.1 * bounds.width.mean(axis=1)
    # With folds, the margins already count fits that hang on a few runs.
    dominated = shows & (share > (0.9 if estimates.rule.cross_fitted else 0.5))
    dominated &= ~constant & ~useless & ~events & (estimates.noise_share is None)
    causes: dict[Callable[..., Diagnostic], Mask] = {
        Code.CONSTANT_OUTPUT: constant & ~events & [name not in steps for name in outputs],
        Code.NO_VARIANCE: estimates.no_variance,
        Code.USELESS_SURROGATE: useless,
        Code.VARIANCE_NOT_POSITIVE: has_variance & ~useless & ~bounds.defined.all(axis=1),
        partial(Code.RARE_ERRORS, runs=LARGEST_ERRORS): dominated,
    }
    return [code(outputs=np.array(outputs)[where]) for code, where in causes.items() if where.any()]


def _distribution_warnings(
    indices: IndexKind, terms: Terms, anchors: Anchors, inputs: Inputs
) -> list[Diagnostic]:
    """Test whether the surrogate varies in the runs as it does under their distributions."""
    inflation = terms.blocks / effective_draws(inputs, terms.blocks)
    evidence = distribution_evidence(terms, anchors, inflation)
    outputs, sets, _ = evidence.shape
    level = LEVEL / (outputs * (sets + 1))
    by_set = evidence[..., 0].min(axis=0)
    ranked = sorted(indices.asked, key=lambda index: by_set[index.place])
    suspects = list(dict.fromkeys(index.target for index in ranked if by_set[index.place] < level))
    if not suspects and evidence[:, 0, 1].min() >= level:
        return []
    worst = None if suspects else ranked[0].target
    return [Code.SURROGATE_VARIES_OTHERWISE(targets=suspects, worst=worst, ways=REDRAFT)]


def _points_notes(bounds: Bounds, anchors: Anchors, runs: int) -> list[Diagnostic]:
    """Say that more fresh points would help, if they matter beside the widths in general."""
    added = bounds.width - bounds.scaled({Margin.POINTS: 0}).width
    share = float(added.sum() / max(bounds.width.sum(), 1e-300))
    if share <= 0.2 or not anchor_share(bounds, runs).any():
        return []
    more = min(16 * anchors.points, MOST_POINTS)
    return [Code.FEW_POINTS(points=anchors.points, share=share, anchor_points=more)]


def _pairs_notes(bounds: Bounds, indices: IndexKind) -> list[Diagnostic]:
    used = np.asarray((bounds.from_pairs & bounds.defined).any(axis=0))
    targets = dict.fromkeys(index.target for index in indices.asked if used[index.place])
    return [Code.PAIRS_USED(targets=list(targets))] if targets else []


def suspected_noise(
    problem: Problem, engine: Engine, indices: IndexKind, estimates: Estimates
) -> list[Diagnostic]:
    """Warn if runs with no repeats have errors that look like noise, in the worst output."""
    if engine.repeats:
        return []
    selection = engine.selection
    rows = list(engine.listed_rows.values())
    listed = estimates.select(rows)
    bounds = listed.bounds()
    # A user's surrogate may just be poor. But pairs give narrow intervals with any surrogate.
    paired = bool(_pairs_notes(bounds, indices))
    if not (paired or problem.surrogate.ours):
        return []
    judged = np.pad(~selection.events & ~selection.constant, (0, len(engine.series)))[rows]
    errors = np.nan_to_num(surrogate_error(listed.of_variance.terms())) * judged
    worst = int(errors.argmax())
    estimate, _, _, _, smooth_upper = np.nan_to_num(indices.values(bounds)[:, worst])
    # Noise would be in every total index.
    floor = smooth_upper[[index.kind == "total" for index in indices.asked]].min(initial=1.0)
    if errors[worst] < _NOTICEABLE or floor < errors[worst] / 2:
        return []
    sizes = dict(zip((index.target for index in indices.asked), estimate, strict=True))
    weights = np.sqrt([sizes.get(name, max(sizes.values())) for name in problem.runs.inputs.names])
    residuals = (engine.sample.y - engine.predicted)[:, rows[worst]]
    if not _look_like_noise(residuals, rankdata(engine.sample.x, axis=0) * weights):
        return []
    spread_out = np.linspace(0, len(residuals) - 1, _RUNS_TO_REPEAT).astype(int)
    numbers = (run_number(problem.runs, row) for row in engine.sample.positions[spread_out])
    to_repeat = ", ".join(number.replace(",", "") for number in numbers)
    code = Code.NOISE_IN_PAIRS if paired else Code.LIKELY_NOISE
    name = selection.output_names[rows[worst]]
    return [code(output=name, share=min(1, errors[worst]), runs=to_repeat)]


def _look_like_noise(residuals: Array, places: Array) -> bool:
    """Tell whether errors are spread over the runs, and unlike those of their neighbours."""
    if len(residuals) < _FEWEST_RESIDUALS:
        return False
    residuals = residuals / np.abs(residuals).max(initial=1e-300)
    distances, neighbours = scipy.spatial.KDTree(places).query(places, 2)
    near = distances[:, 1] <= np.median(distances[:, 1])
    squares = residuals**2
    steps = (residuals - residuals[neighbours[:, 1]])[near] ** 2
    spread_out = np.median(squares) >= _SPREAD_OUT * squares.mean()
    return bool(spread_out and steps.mean() >= 2 * _UNRELATED * squares.mean())


def doubts_about_problem(
    problem: Problem, engine: Engine, settings: AnalysisSettings, record: ResultRecord
) -> list[Diagnostic]:
    """List what there is to say of the distributions, the runs, the surrogate and the program."""
    runs = problem.runs
    diagnostics = [*_draft_notes(runs.inputs), *problem.diagnostics]
    if not problem.surrogate.ours and settings.method == "anchored":
        diagnostics += _ceiling_warnings(engine)
    if runs.provenance.get("program") and len(record.outputs) == len(runs.outputs):
        diagnostics += _ignored_inputs(record, runs.inputs)
    return diagnostics


def _draft_notes(inputs: Inputs) -> list[Diagnostic]:
    draft = inputs.draft
    if not draft:
        return []
    whose = {"all": True} if len(draft.inputs) == len(inputs) else {"inputs": draft.inputs}
    return [Code.DRAFT(runs=draft.runs, **whose), *draft_misfits(inputs)]


def _ignored_inputs(record: ResultRecord, inputs: Inputs) -> list[Diagnostic]:
    """Warn of inputs that a program may pass over without a word, as it would a misspelled key.

    They look negligible in every output, and the surrogate gives them far less than its error.
    """
    inert: dict[str, bool] = {}
    for row in record.intervals:
        if row.index == "total" and row.estimate is not None:
            trace = max(1e-7, 0.01 * (record.surrogate_error[row.output] or 0))
            is_inert = row.estimate < trace and row.smooth_upper < 0.05
            inert[row.input] = inert.get(row.input, True) and is_inert
    linked = {name for factor in inputs.factors for name in factor.names}
    ignored = [
        name
        for name, marginal in zip(inputs.names, inputs.marginals, strict=True)
        if inert.get(name) and name not in linked and marginal.kind != "constant"
    ]
    return [Code.NO_EFFECT(inputs=ignored)] if ignored else []


def _ceiling_warnings(engine: Engine) -> list[Diagnostic]:
    """Warn of a surrogate that stops at a value where the simulator may go on.

    The runs can miss the small region that is cut off, but the surrogate itself shows it.
    """
    selection = engine.selection
    # Inputs that pile up at their ends make any output do so.
    if any(
        marginal.kind in ("observed", "clipped") for marginal in selection.runs.inputs.marginals
    ):
        return []
    count = int(np.clip(_POINTS_FOR_A_RUN * selection.run_count, *_CEILING_POINTS))
    first = slice(_MOST_CEILING_OUTPUTS)
    centre, scale = selection.standardisation
    values = (engine.fresh_values(count, first) - centre[first]) / scale[first]
    lowest, highest = selection.standardised_range()
    warnings = []
    for output, name in enumerate(selection.output_names[first]):
        for end, sign, extreme in (("ceiling", 1, highest), ("floor", -1, lowest)):
            # Turned over, a floor is a ceiling.
            turned = sign * values[:, output]
            share = _piled_share(turned)
            large = _cuts_off_much(turned, share, selection.draw_count)
            distance = abs(sign * extreme[output] - turned.max())
            reached = distance <= (_SAME_LONG_END if large else _SAME_END)
            if share and not reached and share * selection.run_count < _ENOUGH_RUNS:
                value = centre[output] + scale[output] * sign * turned.max()
                code = Code.TAIL_CUT_OFF if large else Code.FLAT_SURROGATE
                warnings.append(code(output=name, end=end, value=value, share=share))
    return sorted(warnings, key=Code.FLAT_SURROGATE.matches)[:3]


def _piled_share(values: Array) -> float:
    """Return the share of the values that pile up at their greatest, or 0 if they form no pile."""
    on_top, *below = np.unique(values, return_counts=True)[1][::-1][: 1 + _NEIGHBOURS].tolist()
    return on_top / len(values) if on_top >= _PILE and below == [1] * _NEIGHBOURS else 0.0


def _cuts_off_much(values: Array, share: float, draws: int) -> bool:
    """Tell whether the tail past the ceiling would outweigh the margin for the blind spot.

    The values are standardised. In an exponential tail, the mean excess over a level is the step
    down to the level that e times as many values pass, and the mean square is twice its square.
    """
    excess = values.max() - np.quantile(values, max(0, 1 - math.e * share))
    return bool(min(share * draws, _BLIND_RUNS) * 2 * excess**2 > _BLIND_RUNS)
