"""How far the indices can be off because the law is only a draft."""

from dataclasses import replace

import numpy as np
from scipy import stats

from floodgate_torch.analysis.selection import Selection
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import positions
from floodgate_torch.basics.progress import progress_bar
from floodgate_torch.basics.seeds import Array, generator
from floodgate_torch.engine.anchor_pass import AnchorPass
from floodgate_torch.engine.anchors import index_of
from floodgate_torch.engine.integrand import Integrand
from floodgate_torch.engine.intervals import Bounds, Margin
from floodgate_torch.inputs.factors import JointSample
from floodgate_torch.inputs.joint import Inputs, without_distribution
from floodgate_torch.inputs.plausible_laws import plausible_law, skew_allowance
from floodgate_torch.inputs.redraws import Redraws

#: Laws in the bootstrap, and so the degrees of freedom of its error.
LAWS = 32
#: All laws share their points, so few show how the index moves. Rows of a joint sample, which
#: jump, need more.
_REPLICATES, _FEWEST_POINTS, _USUAL_POINTS, _MOST_POINTS = 2, 256, 1024, 2**15


def draft_error(
    integrand: Integrand,
    selection: Selection,
    mean_f: Array,
    affordable: int,
    progress: bool,
) -> Array | None:
    """The root mean square change in the surrogate's index, (outputs, sets); None with no draft.

    About `affordable` points are spent on all the laws together.
    """
    inputs, device = _drawable(selection), integrand.redraws.device
    if not (draft := inputs.draft):
        return None
    wanted = max([_USUAL_POINTS, *(4 * len(sample.rows) for sample in inputs.joint)])
    points = 2 ** int(
        np.log2(np.clip(min(wanted, affordable // LAWS), _FEWEST_POINTS, _MOST_POINTS))
    )
    rng, seen_range = generator(integrand.seed, "plausible laws"), selection.standardised_range()
    indices, coordinates = [], None
    with progress_bar("Trying other laws", LAWS + 1, "laws", progress) as bar:
        for number in range(LAWS + 1):
            law = plausible_law(inputs, draft, rng) if number else inputs
            redraws = Redraws(law, integrand.redraws.sets, device)
            own = replace(integrand, evaluators=integrand.evaluators[:1], redraws=redraws)
            engine = AnchorPass(own, mean_f, seen_range, range(_REPLICATES), coordinates)
            coordinates = engine.coordinates
            try:
                indices.append(_index(engine, points))
            except FloodgateError:
                # A user's function need not be defined beyond the draft's own reach.
                if not number or number - len(indices) >= LAWS * 3 // 4:
                    raise
            bar.update()
    changes = np.clip(np.array(indices[1:]) - indices[0], -1, 1)
    return np.asarray(skew_allowance(inputs, draft) * np.sqrt(np.mean(changes**2, axis=0)))


def _index(engine: AnchorPass, points: int) -> Array:
    done = sum(engine.extend(points // _REPLICATES))
    sums = np.sum([own[0].cpu().numpy() for _, own in engine.done.values()], axis=0)
    return index_of(sums, done, engine.integrand.weights)


def _drawable(selection: Selection) -> Inputs:
    """The law, in which columns that were only observed are drawn from the runs."""
    inputs = selection.runs.inputs
    joined = {name for sample in inputs.joint for name in sample.names}
    if not (names := tuple(name for name in without_distribution(inputs) if name not in joined)):
        return inputs
    columns = positions(names, inputs.names, "input")
    observed = JointSample(names, columns, selection.drawn.x[:, columns])
    return replace(inputs, joint=(*inputs.joint, observed))


def with_draft(found: Bounds, error: Array | None, alpha: float) -> Bounds:
    """The bounds, with a margin for that error."""
    margin = {} if error is None else {Margin.DRAFT: stats.t.isf(alpha / 2, LAWS) * error}
    return replace(found, margins=found.margins | margin)
