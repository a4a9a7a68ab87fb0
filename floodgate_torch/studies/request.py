"""What a study is asked to do, and the checks that keep a mistake from costing a run or a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import process_count
from floodgate_torch.basics.settings import Options
from floodgate_torch.diagnostics.catalog import Code, choice_refusal, require_accepted
from floodgate_torch.diagnostics.diagnostic import Diagnostic, log_diagnostics, logger
from floodgate_torch.files.reading import PathLike
from floodgate_torch.guards import (
    OutputGroup,
    check_runs,
    output_groups,
    require_random,
    set_aside_warnings,
    with_design,
)
from floodgate_torch.importing.import_files import as_list, as_sources
from floodgate_torch.inputs.changes import Change
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.weights import Weights
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.options.config import Config, read_config
from floodgate_torch.options.runs import ImportSettings
from floodgate_torch.problem.problem import Scope, require_repeats
from floodgate_torch.problem.worth import Worth
from floodgate_torch.questions.registry import checked_question
from floodgate_torch.runs.outputs import too_large_to_list
from floodgate_torch.runs.points import as_points
from floodgate_torch.runs.store import RunStore, chunks, header_of, outputs_of, roles_text
from floodgate_torch.surrogates.devices import choose_device

#: Outputs that often fail get fits of their own, but a study makes no more than this in all.
_MOST_FITS = 4


@dataclass(frozen=True)
class StudyRequest:
    """Says how to read the runs, and how to fit and analyse them.

    Attributes:
        fitting: The arguments `model`, `training`, `split` and `seed` of `fg.train`.
        extra_runs: The sources of runs that only help to train.
        simulating, logs: The `simulate` section of the config, and its `logs`.
        only_random_failures: The study drops failed runs unasked, so they must show no pattern.
    """

    reading: ImportSettings
    fitting: Options
    analysis: AnalysisSettings
    device: torch.device
    extra_runs: Sequence[Any]
    simulating: Options
    logs: str | None
    progress: bool
    only_random_failures: bool = False

    @classmethod
    def checked(
        cls,
        table: Options,
        analysis: Options,
        config: PathLike | Mapping[str, Any] | None = None,
        device: str | torch.device | None = None,
        extra_runs: Any = None,
        *,
        model: Any = None,
        progress: bool = True,
    ) -> Self:
        """Validate the options that were given, and take the others from the config."""
        if process_count() > 1:
            raise FloodgateError(
                "A study runs as one process, so start it without torchrun. To use several "
                "processes, run the commands train and analyze."
            )
        if config is None or isinstance(config, Mapping):
            defaults = Config.checked(config or {}, "config")
        else:
            defaults = read_config(str(config))
        sections = defaults.sections("config")
        settings = AnalysisSettings.chosen("analysis", analysis, sections["analysis"])
        # A study reads, fits and analyses the same outputs, wherever they are named.
        fitted = {"outputs": sections["training"].pop("outputs", None)}
        analysed = settings.model_dump(include={"outputs", "drop_failed"})
        return cls(
            reading=ImportSettings.chosen("study", table, sections["import"], fitted, analysed),
            # The ledger holds a hash of this, so stored fits depend on its keys and their order.
            fitting={
                "model": sections["model"] if model is None else model,
                "training": sections["training"],
                "split": sections["split"],
                "seed": settings.seed if "seed" in analysis else defaults.seed,
            },
            analysis=settings.for_report(),
            device=choose_device(device),
            extra_runs=as_sources(
                as_list(defaults.extra_runs if extra_runs is None else extra_runs)
            ),
            simulating=defaults.model_dump(exclude_unset=True).get("simulate") or {},
            logs=defaults.logs,
            progress=progress,
        )

    @property
    def fits_an_estimator(self) -> bool:
        return not isinstance(self.fitting["model"], Mapping)

    @property
    def question(self) -> AnalysisSettings:
        """The settings that analyse every output that was read."""
        shared = {"outputs": None, "drop_failed": self.reading.drop_failed}
        return self.analysis.model_copy(update=shared)

    def require_answerable(self, inputs: Inputs, output_count: int) -> None:
        """Make the checks of the question that need no runs."""
        checked_question(inputs, self.analysis)[1].require_within_limit(output_count)
        for factor in inputs.factors:
            if len(factor.names) == len(inputs) and not factor.separable:
                raise Code.ONE_GROUP.refusal(inputs=factor.names)

    def change(self, inputs: Inputs) -> Change:
        """Say how the distributions that are asked about differ from those of the runs."""
        return Change.parsed(self.analysis.within, self.analysis.under, inputs)

    def worth(self, runs: RunStore) -> Worth:
        """Weigh the runs that have some output, for the distributions that are asked about."""
        worth = Worth(runs, Weights(self.change(runs.inputs), runs.inputs, len(runs)))
        for _, x, y in chunks(runs):
            worth.add(worth.weights(x[np.isfinite(y).any(axis=1)]))
        return worth

    def count_usable(self, runs: RunStore) -> int:
        """Count the runs that have some output, by what they are worth for the question."""
        worth = self.worth(runs)
        # More runs would not reach any further, so none should be made before the study stops.
        return len(runs) if worth.reaches_outside else int(worth.effective_runs)


@dataclass(frozen=True)
class FitPlan:
    """Lists the fits and analyses that answer a request from some runs.

    Attributes:
        groups: The outputs of each fit. Those of one group failed in the same runs.
        questions: The settings of each group's analysis.
        set_aside: Warnings about the outputs that get no fit.
    """

    groups: list[OutputGroup]
    questions: list[AnalysisSettings]
    set_aside: list[Diagnostic]


def plan_fits(request: StudyRequest, runs: RunStore) -> FitPlan:
    """Group the outputs, and raise now whatever their analyses would raise about the runs."""
    logger.info("%s", roles_text(runs))
    require_random(runs)
    designed = with_design(runs)
    if request.analysis.mean_response:
        require_repeats(as_points(designed), request.analysis)
    all_groups = output_groups(runs)
    groups = _groups_to_fit(request, runs, all_groups)
    request.require_answerable(runs.inputs, max(len(group.names) for group in groups))
    questions = _questions_for(request.question, runs, groups)
    # This refuses more outputs than a result can hold.
    main_outputs = groups[0].names
    series = [spec for spec in outputs_of(runs, main_outputs) if spec.dims]
    too_large_to_list(len(main_outputs), series)
    _raise_stops(request, designed, groups)
    unfitted = [group for group in all_groups if group not in groups]
    set_aside = set_aside_warnings(unfitted, len(runs))
    log_diagnostics(set_aside)
    return FitPlan(groups, questions, set_aside)


def _groups_to_fit(
    request: StudyRequest, runs: RunStore, groups: Sequence[OutputGroup]
) -> list[OutputGroup]:
    """Choose the main group, and others with enough runs if failed runs may be dropped."""
    main, *others = groups
    if not (request.reading.drop_failed or header_of(runs).drop_failed):
        return [main]
    fittable = [
        group
        for group in others
        if len(runs) - group.failed >= limits.FEWEST_RUNS and len(group.names) <= limits.OUTPUTS
    ]
    return [main, *fittable][:_MOST_FITS]


def _questions_for(
    question: AnalysisSettings, runs: RunStore, groups: Sequence[OutputGroup]
) -> list[AnalysisSettings]:
    """Give each derived output, and the decision, to the groups that hold all that it needs."""
    derived = Scope.of(runs, question).derived
    questions = []
    answered = set()
    for group in groups:
        outputs = set(group.names)
        derivable = [name for name, used in derived.uses.items() if outputs.issuperset(used)]
        answered.update(derivable)
        definitions = [derived.definitions[name].text for name in derivable]
        changes: Options = {"derive": definitions or None}
        if not outputs.union(derivable).issuperset(question.decide or ()):
            changes |= {"decide": None, "minimize": False}
        questions.append(question.model_copy(update=changes))
    for name, used in derived.uses.items():
        if name not in answered:
            raise Code.OUTPUTS_APART.refusal(question=f'"{name}"', outputs=used)
    if question.decide and not any(settings.decide for settings in questions):
        raise Code.OUTPUTS_APART.refusal(question="The decision", outputs=question.decide)
    return questions


def _raise_stops(request: StudyRequest, designed: RunStore, groups: Sequence[OutputGroup]) -> None:
    """Check the runs of each group, and raise the stops that the user has not accepted."""
    diagnostics = list(header_of(designed).diagnostics)
    for group in groups:
        checked = check_runs(designed, group.outputs, drop_failed=request.reading.drop_failed)
        diagnostics += checked.warnings
    if request.analysis.within or request.analysis.under:
        worth = request.worth(as_points(designed))
        worth.require_enough()
        diagnostics += worth.stops()
    pattern = next(filter(Code.FAILURE_DEPENDS_ON_INPUTS.matches, diagnostics), None)
    if pattern and request.only_random_failures:
        ways = {
            "To try the failed runs again": {"retry_failed": True},
            "To go on with just the runs that succeed": {"drop_failed": True},
        }
        raise choice_refusal(Code.STUDY_OF_FAILING_RUNS, ways, finding=pattern.message, ways=ways)
    require_accepted(diagnostics, request.analysis.accept or ())
