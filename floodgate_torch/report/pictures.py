"""Describe each figure of a result, and choose those that get files for a paper."""

from collections.abc import Iterable, Iterator

from floodgate_torch.report.caveats import IF_SMOOTH
from floodgate_torch.report.comparison import compared
from floodgate_torch.report.gallery import Picture
from floodgate_torch.report.ranking import Ranking, ranking_of
from floodgate_torch.report.tables import index_caption
from floodgate_torch.report.wording import confidence, label_of
from floodgate_torch.results.arrays import maps
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import (
    MOST_SUBJECTS,
    compares_outputs,
    effects_on,
    leading_subjects,
    varying_outputs,
)

#: With fewer stages, the figure of convergence would be nearly level lines.
_FEWEST_STAGES = 3


def _numbered(name: str) -> list[str]:
    return [name, *(f"{name}-{number}" for number in range(2, MOST_SUBJECTS + 1))]


RANKED_FIGURES = _numbered("intervals")
_EFFECT_FIGURES = _numbered("effects")
#: These are the names of all the figures that a result may have files of.
FIGURE_NAMES = (
    *RANKED_FIGURES,
    *_EFFECT_FIGURES,
    *("decision", "under", "maps", "outputs", "surrogate-check", "convergence"),
)


def figure_files(result: ResultRecord) -> dict[str, Picture]:
    """List the figures that get files, by their names, from those of the question asked."""
    figures = {}
    if result.decisions:
        figures["decision"] = decision_picture(result)
    subjects = leading_subjects(result)
    if compared(*subjects[0]):
        figures["under"] = comparison_picture(*subjects[0])
    if names := maps(result):
        figures["maps"] = map_picture(result, names[0])
    rankings = [ranking_of(*subject) for subject in subjects]
    figures.update(zip(RANKED_FIGURES, map(intervals_picture, rankings), strict=False))
    figures.update(zip(_EFFECT_FIGURES, _effect_pictures(result, rankings), strict=False))
    if compares_outputs(result):
        figures["outputs"] = outputs_picture(result)
    if result.glimpse.predicted:
        description = "The runs against the predictions of a surrogate that never saw them."
        figures["surrogate-check"] = Picture(result, "check", None, description)
    if narrowing := convergence_picture(result, varying_outputs(result)[0]):
        figures["convergence"] = narrowing
    return figures


def _effect_pictures(result: ResultRecord, rankings: Iterable[Ranking]) -> Iterator[Picture]:
    """Show the curves of the outputs that have a figure of intervals, or else those of one step."""
    with_curves = list(dict.fromkeys(effect.output for effect in result.effects))
    ranked = [ranking for ranking in rankings if ranking.output in with_curves]
    outputs = [ranking.output for ranking in ranked if not ranking.says_nothing]
    if with_curves and not ranked:
        outputs = [with_curves[len(with_curves) // 2]]
    for output in outputs:
        description = f"How the leading inputs act on {label_of(result, output)}."
        yield Picture(result, "effects", output, f"{description} {curve_key(result, output)}")


def curve_key(result: ResultRecord, output: str) -> str:
    """Say what the dots, the curves and any bands in the plots of an output's effects are."""
    dots = f"Each dot is {'the mean of the runs at one point' if result.noise else 'a run'}."
    if not any(effect.lower for effect in effects_on(result, output)):
        return (
            f"{dots} A curve is the surrogate's mean at each value of the input, with no interval."
        )
    return (
        f"{dots} A curve is the output's mean at each value of the input. Its {confidence(result)} "
        f"band is for the simulator's curve as a whole, and holds {IF_SMOOTH}."
    )


def intervals_picture(ranking: Ranking) -> Picture:
    description = f"{index_caption(ranking, ranking.unfolded)}."
    return Picture(ranking.result, "intervals", ranking.output, description)


def comparison_picture(result: ResultRecord, output: str) -> Picture:
    description = (
        f"The leading indices for {label_of(result, output)}, under the other distributions and "
        "under the original ones."
    )
    return Picture(result, "under", output, description, f"other distributions/{output}")


def decision_picture(result: ResultRecord) -> Picture:
    description = "What it is worth to know all inputs (EVPI) or one (EVPPI) before the choice."
    return Picture(result, "decision", None, description, "value of information")


def map_picture(result: ResultRecord, name: str) -> Picture:
    description = (
        f"The leading input in each cell of {label_of(result, name)}, and the largest indices with "
        "the widths of their intervals."
    )
    return Picture(result, "maps", name, description, f"maps/{name}")


def outputs_picture(result: ResultRecord) -> Picture:
    description = "The largest indices across the outputs."
    return Picture(result, "outputs", None, description, "across outputs")


def convergence_picture(result: ResultRecord, output: str) -> Picture | None:
    """Describe the figure of how an output's intervals narrowed, if it would tell the truth."""
    # With folds, every part of the runs would be judged by surrogates fitted to nearly all.
    if len(result.convergence) < _FEWEST_STAGES or result.provenance.get("folds", 1) > 1:
        return None
    description = f"The largest intervals for {label_of(result, output)} against the runs checked."
    return Picture(result, "convergence", output, description)
