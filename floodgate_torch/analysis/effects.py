"""How the leading inputs act: their main effects, with a band for the simulator and a direction.

A curve is the surrogate's mean given the input, plus a regression of its errors on that input.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from floodgate_torch.analysis.surrogate_shapes import sobol_numbers, surrogate_shapes
from floodgate_torch.basics.names import name_positions
from floodgate_torch.basics.seeds import Array, Indices, derive_seed
from floodgate_torch.basics.statistics import t_isf
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.first_order import error_curves
from floodgate_torch.inference.margins import POINTS_SKEW, blind_spot
from floodgate_torch.inference.regression import Regression, Sampled, both, regress
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.redraws import Redraws
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.results.answers import Effect, Estimate

#: A curve goes through the quantiles at these levels. Few runs lie beyond them.
_LEVELS = np.linspace(0.02, 0.98, 17)
#: Other drafts of the distributions are compared at so many points.
_DRAFT_POINTS = 256
#: A curve has a direction only if it turns back by less than this share of its main move.
_SLIGHT_TURN = 0.5
#: A turn that is likely to be real, at so many standard errors, must be less than the second share.
_LIKELY_TURN = 2
_SLIGHT_LIKELY_TURN = 0.25
_QUARTER = 0.25
#: A broken line only nearly steps at a quartile, which leaves about this error in a change.
_QUARTER_ERROR = 5e-4
#: Beside a step, the curve is off by up to this multiple of its largest move.
_ROUNDED_OFF = 1.5


def main_effects(
    engine: Engine, settings: AnalysisSettings, leaders: Mapping[str, Sequence[str]]
) -> list[Effect]:
    """Describe how some inputs act on each of some outputs."""
    inputs = engine.selection.inputs
    # In their own order, the same inputs give the same curves however a question ranks them.
    names = [name for name in inputs.names if any(name in chosen for chosen in leaders.values())]
    if not names:
        return []
    columns = name_positions(names, inputs.names, "input")
    outputs = np.array(name_positions(list(leaders), engine.selection.output_names, "output"))
    regression = regress(engine, columns, outputs, only_sample=True)
    values = [_curve_values(regression, place) for place in range(len(columns))]

    def at_fresh_points() -> list[Array]:
        errors = _draft_errors(engine, columns, outputs)
        return [errors, *surrogate_shapes(engine, columns, values, outputs)]

    kept_as = ("effects", columns, values, outputs)
    draft_errors, *shapes = engine.passes.recall(engine.selection, kept_as, at_fresh_points)
    finder = _EffectFinder(engine, settings, regression, outputs, draft_errors)
    effects = {
        (effect.output, effect.input): effect
        for place, column in enumerate(columns)
        for effect in finder.effects(place, column, values[place], shapes[place])
    }
    return [effects[output, name] for output, chosen in leaders.items() for name in chosen]


@dataclass(frozen=True)
class _EffectFinder:
    """Puts the curves together, in standardised units until the last step.

    Attributes:
        outputs: The rows of the regression's outputs in the engine.
        draft_errors: How far other drafts move an output's mean, and then the change that each
            input makes, (outputs, 1 + inputs).
    """

    engine: Engine
    settings: AnalysisSettings
    regression: Regression
    outputs: Indices
    draft_errors: Array

    def effects(self, place: int, column: int, x: Array, shapes: Array) -> list[Effect]:
        """Give the effect of the regression's input at one `place` on every output.

        `shapes` are its `surrogate_shapes` at the values `x`.
        """
        selection = self.engine.selection
        curve = self._curve(place, x, shapes)
        level_error, change_error = self.draft_errors[:, [0, 1 + place]].T
        variance = np.square(curve.parts).sum(axis=0)
        variance += (level_error**2 + (change_error / 2) ** 2)[:, None]
        margin = self._quantile(len(x)) * np.sqrt(variance) + self._for_sharp_turns(place, curve)
        bands = curve.mean + np.multiply.outer([0, -1, 1], margin)
        changes = self._change(place)
        is_ordered = not selection.inputs.marginals[column].labels
        centre, scale = np.stack(selection.standardisation)[:, self.outputs]
        effects = []
        for row, output in enumerate(self.outputs):
            mean, lower, upper = (centre[row] + scale[row] * bands[:, row]).tolist()
            change = Sampled(changes.mean[row], changes.parts[:, row])
            error = float(np.linalg.norm([*change.parts, change_error[row], _QUARTER_ERROR]))
            direction = self._direction(
                Sampled(curve.mean[row], curve.parts[:, row]), float(change.mean), error
            )
            ends = scale[row] * self._change_with_ends(float(change.mean), error)
            effects.append(
                Effect(
                    output=selection.output_names[output],
                    input=selection.inputs.names[column],
                    x=x.tolist(),
                    mean=mean,
                    lower=lower,
                    upper=upper,
                    direction=direction if is_ordered else None,
                    change=Estimate(*ends.tolist()) if is_ordered else None,
                )
            )
        return effects

    def _quantile(self, statements: int) -> float:
        """Give the multiple of a standard error within which so many statements all hold."""
        return float(t_isf(self.settings.alpha / 2 / statements, self.regression.degrees))

    def _for_sharp_turns(self, place: int, curve: Sampled) -> Array:
        """Allow for a step or a peak, which a regression rounds off, (outputs, values).

        It would show as a move between neighbouring values that differs from the curve's usual one
        by more than its noise. It cannot be much larger than the surrogate's errors.
        """
        if self.regression.lines.stepwise[place] or curve.mean.shape[1] < 2:
            return np.zeros_like(curve.mean)
        moves = np.diff(curve.mean)
        noise = np.linalg.norm(np.diff(curve.parts), axis=0)
        unusual = np.abs(moves - np.median(moves, axis=1, keepdims=True)) - noise
        unusual = _ROUNDED_OFF * np.pad(unusual.clip(0), [(0, 0), (1, 1)])
        nearby = np.maximum(unusual[:, :-1], unusual[:, 1:])
        return np.asarray(np.minimum(nearby, self.regression.error_sd[:, None]))

    def _curve(self, place: int, x: Array, shapes: Array) -> Sampled:
        """Estimate the simulator's mean at some knots, (outputs, values)."""
        regression = self.regression
        at_x = np.searchsorted(regression.lines.knots[place].cpu().numpy(), x)
        errors = error_curves(regression, place)
        of_runs = Sampled(errors.mean[:, at_x], errors.parts[..., at_x])
        level = regression.points.level
        of_level = Sampled(level.mean[:, None], level.parts[..., None].repeat(len(x), axis=2))
        shape = Sampled.of(shapes * regression.reliance[:, None], np.ones(len(shapes)))
        # So few replicates would understate their error without this factor.
        return both(both(of_runs, of_level), shape._replace(parts=POINTS_SKEW * shape.parts))

    def _change(self, place: int) -> Sampled:
        """Estimate the mean in the input's highest quarter less that in its lowest, (outputs,)."""
        masses = self.regression.masses
        above = masses.cumsum(axis=1)
        below = above - masses
        in_highest = (above - np.maximum(below, 1 - _QUARTER)).clip(0)
        in_lowest = (np.minimum(above, _QUARTER) - below).clip(0)
        contrast = (in_highest - in_lowest) / _QUARTER / np.maximum(masses, 1e-300)
        mean, parts = self.regression.coefficients(contrast[..., None])
        return Sampled(mean[:, place, 0], parts[:, :, place, 0])

    def _change_with_ends(self, change: float, error: float) -> Array:
        """Give its five numbers. An unseen effect may lie wholly within one of the quarters."""
        smooth = self._quantile(1) * error
        unseen = blind_spot(self.engine.selection.draw_count, self.settings.alpha) / _QUARTER
        margin = np.hypot(smooth, unseen * self.settings.allows_for_unseen)
        return np.asarray(change + np.array([0, -margin, margin, -smooth, smooth]))

    def _direction(
        self, curve: Sampled, change: float, error: float
    ) -> Literal["rises", "falls", "neither"] | None:
        """Judge one curve. Any input could have been a leader, so all of them share alpha."""
        inputs = len(self.engine.selection.inputs)
        earlier, later = np.triu_indices(len(curve.mean), 1)
        steps = curve.mean[later] - curve.mean[earlier]
        errors = np.linalg.norm(curve.parts[:, later] - curve.parts[:, earlier], axis=0)
        # Rounding must not make a level curve rise or fall.
        margins = self._quantile(max(1, len(steps))) * errors + 1e-9
        shows_rise = (steps > margins).any()
        shows_fall = (steps < -margins).any()
        if shows_rise and shows_fall:
            return "neither"
        if abs(change) <= self._quantile(inputs) * error + 1e-9:
            return None
        onwards = np.sign(change) * steps
        turns_back = shows_fall if change > 0 else shows_rise
        slight = np.where(-onwards > _LIKELY_TURN * errors, _SLIGHT_LIKELY_TURN, _SLIGHT_TURN)
        if turns_back or (-onwards > slight * onwards.max(initial=0)).any():
            return None
        return "rises" if change > 0 else "falls"


def _curve_values(regression: Regression, place: int) -> Array:
    """Choose the values of an input at which its curve is given."""
    knots = regression.lines.knots[place].cpu().numpy()
    masses = regression.masses[place]
    if regression.lines.stepwise[place]:
        return np.asarray(knots[masses > 0])
    return np.unique(knots[np.searchsorted(masses.cumsum(), _LEVELS)])


def _draft_errors(engine: Engine, columns: Sequence[int], outputs: Indices) -> Array:
    """Find the `draft_errors` of an `_EffectFinder`. They are 0 if the distributions are known."""
    draft = engine.selection.runs.inputs.draft
    if not draft:
        return np.zeros((len(outputs), 1 + len(columns)))
    integrand = engine.integrand
    u = sobol_numbers(engine, _DRAFT_POINTS, 0)
    quarter = round(_QUARTER * _DRAFT_POINTS)

    def mean_and_changes(inputs: Inputs) -> Array:
        x = Redraws(inputs, [], integrand.device).draw(
            u, derive_seed(integrand.seed, "main effects")
        )
        f = (integrand.predict(x) / engine.selection.standardisation[1])[:, outputs]
        in_order = f[x[:, columns].argsort(dim=0, stable=True).cpu().numpy()]
        changes = in_order[-quarter:].mean(axis=0) - in_order[:quarter].mean(axis=0)
        return np.vstack([f.mean(axis=0), changes]).T

    changes = engine.drafts.changes(draft, [mean_and_changes])
    return np.asarray(np.sqrt(np.mean(np.square(changes, dtype=np.float64), axis=0)))
