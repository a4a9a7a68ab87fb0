"""A choice among options: the best one, and what it is worth to know an input before choosing.

With m = E[f | X] and r = y - f, the best mean given X lies between that of following the largest
m, and E[max(m + r)]. docs/method.md derives both.
"""

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import checked_names, name_positions
from floodgate_torch.basics.seeds import Array, derive_seed, random_stream
from floodgate_torch.inference.margins import blind_spot
from floodgate_torch.inference.mean_tally import MeanTerms, Sample
from floodgate_torch.inference.means import MeanSums, corrected_mean, probability
from floodgate_torch.inference.regression import MOST_CURVES, can_regress_on
from floodgate_torch.inputs.designs import SOBOL_BITS
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.redraws import all_but, hashed_uniforms
from floodgate_torch.inputs.sobol_points import SobolSequence
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.questions.indices import require_distributions
from floodgate_torch.questions.question import Analysis, Findings
from floodgate_torch.questions.smooth_worth import regressed_worth
from floodgate_torch.results.answers import Answer

_MOST_OPTIONS = 50
#: Each m averages between so many redraws of the other inputs, within a budget of evaluations.
_REDRAWS = (8, 64)
_EVALUATIONS = 2**23
#: The sum of this power of the errors bounds the largest of them.
_POWER = 8
#: No reader would miss a width below this share of the options' spread.
_SLIGHT_WIDTH = 1e-3


def require_decidable(inputs: Inputs, settings: AnalysisSettings) -> None:
    if settings.decide is None:
        if settings.minimize:
            raise FloodgateError(
                f"{format_option(minimize=True)} only applies to a decision. Name the outputs to "
                f"choose among with {format_option(decide=...)}, or leave it out."
            )
        return
    if len(settings.decide) < 2:
        raise FloodgateError(
            f"{format_option(decide=...)} needs two or more outputs to choose among."
        )
    checked_names(settings.decide, "option", _MOST_OPTIONS)
    require_distributions(inputs, "The value of knowing an input redraws all the others")


def answer_decision(analysis: Analysis) -> Findings:
    """Find the best option with its lead, how often each wins, and the worth of information."""
    settings = analysis.settings
    if not settings.decide:
        return Findings()
    leads = _Leads(analysis)
    sums = analysis.sums(leads)
    failed_share = analysis.engine.selection.failed_share(settings.alpha)
    chances = probability(sums.mapped(lambda terms: terms[..., -1]), settings.alpha, failed_share)
    # Whichever option comes out best is compared with all the others.
    alpha_each = settings.alpha / (leads.count - 1)
    gains = corrected_mean(sums.mapped(lambda terms: terms[..., :-1]), alpha_each)
    best = int(gains[0].min(axis=1).argmax())
    smooth_lead = np.delete(gains[:, best], best, axis=1).min(axis=1) * leads.unit

    information = _Information(analysis)
    information_sums = analysis.sums(information)
    bounded_worth = information.worth(information_sums, settings.alpha)
    smooth_worth = information.narrowed(analysis, information_sums, bounded_worth)
    shift = _unseen_shift(analysis, leads.places)
    lead = _with_shift(smooth_lead, shift)
    worths = _with_shift(smooth_worth, shift)
    if settings.allows_for_unseen:
        # An effect that is finer than the regression resolves can only add to an input's worth.
        worths[2] = bounded_worth[2] + shift
    *of_targets, of_all = worths.clip(0).T

    kind = "lowest" if settings.minimize else "highest"
    answers = [
        Answer.of("lead", lead, settings.decide[best], kind=kind),
        Answer.of("worth_of_all", of_all),
    ]
    for option, chance in zip(settings.decide, chances.T, strict=True):
        answers.append(Answer.of("probability_best", chance, option))
    for target, worth in zip(analysis.targets, of_targets, strict=True):
        answers.append(Answer.of("worth_of_target", worth, target=target))
    return Findings(answers)


class _OptionTerms(MeanTerms):
    """Terms that depend on the benefits of the options, in one common `unit`."""

    def __init__(self, analysis: Analysis) -> None:
        integrand = analysis.engine.integrand
        names = analysis.engine.selection.output_names
        self.places = name_positions(analysis.settings.decide or (), names, "option")
        self.count = len(self.places)
        self.rows = torch.tensor(self.places, device=integrand.device)
        self.unit = float(integrand.scale[self.rows].max())
        self.factor = (-1 if analysis.settings.minimize else 1) / self.unit

    def benefits(self, values: Tensor, axis: int) -> Tensor:
        """Give each option's benefit over the first's, since only differences matter."""
        of_options = values.index_select(axis, self.rows)
        return (of_options - of_options.narrow(axis, 0, 1)).mul_(self.factor)


class _Leads(_OptionTerms):
    """An option's row holds its lead over each option, and last whether it leads them all."""

    def __init__(self, analysis: Analysis) -> None:
        super().__init__(analysis)
        self.shape = (self.count, self.count + 1)

    def terms(self, sample: Sample) -> Tensor:
        benefits = self.benefits(sample.values, 1)
        leads = benefits[:, :, None] - benefits[:, None]
        return torch.cat([leads, leads.amin(2, keepdim=True) >= 0], dim=2)


class _Information(_OptionTerms):
    """What the two bounds gain over each option.

    The rows hold the lower bound for each target and then for all inputs, the upper bound for the
    same, and last a high power of the errors.
    """

    of_single_runs = False

    def __init__(self, analysis: Analysis) -> None:
        super().__init__(analysis)
        selection = analysis.engine.selection
        inputs = selection.inputs
        targets = len(analysis.targets)
        budget = _EVALUATIONS // targets
        k = 2 ** int(np.log2(np.clip(budget / selection.run_count, *_REDRAWS)))
        self.sets = [all_but(inputs, columns) for columns in analysis.targets.values()]
        self.points = int(np.clip(budget // (8 * k), 1024, max(2048, selection.run_count)))
        self.shape = (2 * targets + 3, self.count)
        self.cost = max(k * len(inputs), targets * len(selection.output_names))
        self.key = derive_seed(analysis.settings.seed, "information")
        net = SobolSequence(
            len(inputs), random_stream(analysis.settings.seed, "information")
        ).random(k)
        self.net = torch.as_tensor(net.T[..., None] * 2**SOBOL_BITS, device=self.rows.device).long()

    def _conditional_means(self, sample: Sample, stream: int) -> Tensor:
        """Draw an unbiased m, (targets + 1, options, n). Each row shifts the digits of one net."""
        key = derive_seed(self.key, "stream", stream)
        shifts = (hashed_uniforms(sample.places, len(self.net), 1, key) * 2**SOBOL_BITS).long()
        u = (self.net.bitwise_xor(shifts).double() + 0.5) / 2**SOBOL_BITS
        redrawn = sample.redraws.redraw(sample.x, u, derive_seed(key, "sampler", sample.first))
        f, means = sample.evaluator(sample.x, redrawn, len(self.sets))
        return self.benefits(torch.cat([means, f[:, None]], dim=1), 0).transpose(0, 1)

    def terms(self, sample: Sample) -> Tensor:
        means = self._conditional_means(sample, 0)
        benefits = self.benefits(sample.values, 1)[:, None]
        sources = len(benefits)
        errors = benefits - benefits[-1]
        outcomes = baseline = benefits
        if sources == 1:
            # At fresh points, m has the same mean as f, and far less scatter.
            outcomes = self._conditional_means(sample, 1)[None]
            baseline = means
        outcomes = outcomes.expand(sources, *means.shape)
        choice = means.argmax(1, keepdim=True).expand(sources, -1, -1, -1)
        lower = outcomes.gather(2, choice) - outcomes
        upper = (means + errors).amax(2, keepdim=True) - baseline
        return torch.cat([lower, upper, errors.clamp(-1e3, 1e3) ** _POWER], dim=1)

    def worth(self, sums: MeanSums, alpha: float) -> Array:
        """Return the gain over the best option with its smooth ends, (3, targets + 1)."""
        rows = len(self.sets) + 1
        below = corrected_mean(sums.mapped(lambda terms: terms[:, :rows]), alpha).min(axis=2)
        # The least of several upper ends holds only if all of them do.
        upper_sums = sums.mapped(lambda terms: terms[:, rows:-1])
        above = corrected_mean(upper_sums, alpha / self.count).min(axis=2)
        upper = above[2] + _allowance(sums, alpha)
        lower = below[1].clip(0)
        upper = np.minimum(upper, upper[-1]).clip(lower)
        estimate = (below[0] + above[0]) / 2
        if sums.points is not None:
            estimate = sums.points.mean(axis=0)[:-1].min(axis=1).reshape(2, -1).mean(axis=0)
        return np.stack([estimate.clip(lower, upper), lower, upper]) * self.unit

    def narrowed(self, analysis: Analysis, sums: MeanSums, worth: Array) -> Array:
        """Narrow the `worth` of each single input by a regression, where that has a gap."""
        inputs = analysis.engine.selection.inputs
        alpha = analysis.settings.alpha
        singles = {
            place: columns[0]
            for place, columns in enumerate(analysis.targets.values())
            if len(columns) == 1 and can_regress_on(inputs, columns[0])
        }
        places = list(singles)
        _, lower, upper = worth[:, places]
        has_gap = (upper - lower > _SLIGHT_WIDTH * self.unit).any()
        if sums.points is None or not has_gap or len(singles) * self.count > MOST_CURVES:
            return worth
        estimate, new_lower, new_upper = regressed_worth(
            analysis.engine, list(singles.values()), self.places, np.sign(self.factor), alpha
        )
        of_draft = np.broadcast_to(sums.surrogate_margins(alpha)[1], self.shape)
        margin = (of_draft[places].max(axis=1) + _allowance(sums, alpha)) * self.unit
        # If the two intervals do not meet, the regression misses something.
        meet = (new_lower - margin <= upper) & (lower <= new_upper + margin)
        lower = np.maximum(lower, new_lower - margin)
        upper = np.minimum(upper, new_upper + margin)
        narrowed = worth.copy()
        ends = [estimate.clip(lower, upper), lower, upper]
        # An exact surrogate keeps its own estimate, which is the more precise.
        is_better = meet & (upper - lower < worth[2, places] - worth[1, places])
        narrowed[:, places] = np.where(is_better, ends, worth[:, places])
        return narrowed


def _allowance(sums: MeanSums, alpha: float) -> float:
    """Allow for one more error like the largest, and for a draft beyond the few that were tried."""
    largest_error = sums.y[:, -1].sum(axis=0).max() ** (1 / _POWER)
    allowance = largest_error / sums.smooth.draws
    if sums.draft is not None:
        # A choice may flip only under such a draft, as the options' means move.
        moves = np.ptp(sums.draft[:, 0], axis=1)
        allowance += np.sqrt(np.mean(moves**2)) * np.log(1 / alpha) / len(moves)
    return float(allowance)


def _unseen_shift(analysis: Analysis, options: list[int]) -> float:
    """Find how far an effect on one option, in the blind spot, can move a difference of two."""
    selection = analysis.engine.selection
    if not analysis.settings.allows_for_unseen:
        return 0.0
    if selection.constant[options].all():
        return np.inf
    sds = np.where(selection.constant, 0, selection.standardisation[1])[options]
    return blind_spot(selection.draw_count, analysis.settings.alpha) * float(sds.max())


def _with_shift(smooth: Array, shift: float) -> Array:
    """Extend an estimate and its smooth ends to the five numbers of an answer."""
    estimate, lower, upper = smooth
    return np.stack([estimate, lower - shift, upper + shift, lower, upper])
