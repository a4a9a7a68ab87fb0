"""`fg.study` and `fg.analyze`, with a keyword for each option that `options/` declares."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Literal

import torch

from floodgate_torch.analysis.analyze import analyze_runs
from floodgate_torch.analysis.result import Result
from floodgate_torch.basics.settings import Options, Settings
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics, warnings_among
from floodgate_torch.files.reading import PathLike
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.other_file import under_as_text
from floodgate_torch.options.analysis import AnalysisSettings, Index, Method
from floodgate_torch.options.runs import ImportSettings
from floodgate_torch.problem.problem import Scope
from floodgate_torch.questions.registry import checked_question
from floodgate_torch.runs.store import RunStore, as_runs
from floodgate_torch.studies.driver import run_study
from floodgate_torch.studies.folder import StudyFolder
from floodgate_torch.studies.request import StudyRequest
from floodgate_torch.studies.tables import TableRuns
from floodgate_torch.surrogates.surrogate import Surrogate

#: One name, or several.
Names = str | Iterable[str]


def study(
    data: Any,
    *,
    inputs: Any = None,
    out: PathLike | None = None,
    model: Any = None,
    extra_runs: Any = None,
    config: PathLike | Mapping[str, Any] | None = None,
    device: str | torch.device | None = None,
    overwrite: bool = False,
    progress: bool = True,
    # How to read the table.
    outputs: Names | None = None,
    ignore: Names | None = None,
    keep: Names | None = None,
    log: Names | None = None,
    x: Names | None = None,
    y: Names | None = None,
    weights: str | None = None,
    mask: str | None = None,
    sheet: str | None = None,
    block_size: int | None = None,
    failed_values: str | float | Iterable[str | float] | None = None,
    drop_failed: bool | None = None,
    drop_repeats: bool | None = None,
    redraft: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    follow_links: bool | None = None,
    # What to ask of the runs.
    method: Method | None = None,
    index: Index | None = None,
    first_order: bool | None = None,
    groups: Mapping[str, Sequence[str]] | None = None,
    targets: Names | None = None,
    derive: Names | Mapping[str, str] | None = None,
    within: Names | Mapping[str, Any] | None = None,
    under: PathLike | Mapping[str, Any] | Inputs | None = None,
    decide: Names | None = None,
    minimize: bool | None = None,
    alpha: float | None = None,
    threshold: float | None = None,
    margins: Literal["scaled", "cautious"] | None = None,
    mean_response: bool | None = None,
    k: int | None = None,
    anchor_points: int | None = None,
    seed: int | None = None,
    chunk_size: int | None = None,
    unseen: bool | None = None,
    accept: Names | None = None,
) -> Result:
    """Find which inputs matter, from a table of runs.

    A study reads and checks the runs, fits a surrogate, and gives confidence intervals for the
    simulator's Sobol' indices.

    An option that is None comes from `config`, or else has the default that the manual's Config
    lists.

    Args:
        data: A pandas frame, an xarray dataset, `Runs` or the path of a file. Or a list of these:
            tables of whole runs, or the inputs and then the outputs.
        inputs: The distributions of some inputs, or of all. The rest are drafted from the runs.
        out: A folder for the inputs, the runs, the surrogate and the report. The same call then
            repeats no finished step. Without it, no file is left.
        model: As for `train`. An estimator or a module of yours is fitted again at every call.
        extra_runs: As for `train`.
        config: A config, or its file.
        device: By default a CUDA GPU if there is one, or else the CPU.
        overwrite: Set aside runs or a model in `out` that the study did not make.
        progress: Show progress bars.
        outputs: The columns that are outputs, or their names if the table has no header.
        ignore: Columns that are neither inputs nor outputs.
        keep: Columns that are inputs, whatever they look like.
        log: Outputs to replace by their natural logarithms.
        x, y: The arrays of inputs and of outputs, in a file that holds several.
        weights, mask: For a map, the array of its cells' areas, and one that is 0 in the cells to
            leave out.
        sheet: The sheet of a workbook.
        block_size: How many consecutive runs depend on each other.
        failed_values: Numbers or words that mark a failed run, such as `-999` or `"status=crash"`.
        drop_failed: Go on without the runs that failed.
        drop_repeats: Keep one of the runs with equal inputs.
        redraft: Draft the distributions from the runs, even if they are declared.
        decimal, encoding: The decimal mark and the encoding of a text file, if they are in doubt.
        follow_links: Read other files that an HDF5 file points at.
        method, index, groups, targets, derive, within, under, decide, minimize: As for `analyze`.
        alpha, threshold, margins, mean_response, unseen, accept: As for `analyze`.
        k, anchor_points, chunk_size: As for `analyze`.
        first_order: As for `analyze`, but true unless `index` is given.
        seed: Decides all that is random, in the fit and in the analysis.

    Returns:
        The intervals with their diagnostics. Its `inputs` and `surrogate` are those that were used.

    Raises:
        FloodgateError: If an option is wrong, the table can be read in more than one way, or the
            runs cannot support an interval. The message says how to go on.

    Example:
        >>> import floodgate_torch as fg
        >>> inputs = fg.Inputs.from_dict(
        ...     {name: {"dist": "uniform", "low": 0, "high": 1} for name in ("load", "width")}
        ... )
        >>> x = inputs.sample(60)
        >>> runs = fg.Runs.from_arrays(x, 3 * x[:, 0] + x[:, 1], inputs)
        >>> result = fg.study(runs, model={"architecture": "polynomial"}, progress=False)
        >>> [(row.input, round(row.estimate, 2)) for row in result.intervals]
        [('load', 0.9), ('width', 0.1)]
    """
    arguments = dict(locals())
    request = StudyRequest.checked(
        _options_among(arguments, ImportSettings),
        _options_among(arguments, AnalysisSettings),
        config,
        device,
        extra_runs,
        model=model,
        progress=progress,
    )
    folder = None
    if out is not None:
        reads = [inputs, config, *request.extra_runs]
        folder = StudyFolder(out, request.logs, overwrite, reads)
    return run_study(TableRuns(request, data, inputs, folder), show=_log_warnings)


def _log_warnings(result: Result) -> None:
    log_diagnostics(warnings_among(result.diagnostics))


def analyze(
    surrogate: Any,
    runs: RunStore | PathLike,
    *,
    method: Method = "anchored",
    index: Index = "total",
    first_order: bool = False,
    groups: Mapping[str, Sequence[str]] | None = None,
    targets: Names | None = None,
    outputs: Names | None = None,
    derive: Names | Mapping[str, str] | None = None,
    within: Names | Mapping[str, Any] | None = None,
    under: PathLike | Mapping[str, Any] | Inputs | None = None,
    decide: Names | None = None,
    minimize: bool = False,
    alpha: float = 0.05,
    threshold: float | None = None,
    margins: Literal["scaled", "cautious"] | None = None,
    mean_response: bool = False,
    k: int | None = None,
    anchor_points: int | None = None,
    seed: int = 0,
    chunk_size: int | None = None,
    drop_failed: bool = False,
    unseen: bool = False,
    accept: Names | None = None,
    device: str | torch.device | None = None,
    state_file: PathLike | None = None,
    resume: bool = False,
    distributed: bool = False,
    progress: bool = False,
    watch: Callable[[Result], None] | None = None,
) -> Result:
    """Find confidence intervals for the Sobol' indices of the simulator that made the runs.

    Args:
        surrogate: A model of the simulator, of one of three kinds. A surrogate from `train`, or
            the path of its checkpoint, knows which runs it saw, and is never checked on those. An
            estimator with `fit` is copied and fitted again in folds, unless `unseen` is given.
            Any other torch module (given tensors), object with `predict`, or function (given
            arrays) is used as it is, and must never have seen these runs.
        runs: The runs, or the path of their file.
        method: "anchored", or one of the published baselines "classic", "panin" and "plugin".
        index: "total", "first", "both", "shapley", "interaction" or "distribution".
        first_order: Show first-order indices beside the total ones in the report, if the analysis
            is small.
        groups: Inputs to treat together, such as `{"soil": ["clay", "sand"]}`. By default, the
            groups that the inputs declare.
        targets, outputs: Analyse only these inputs or groups, and only these outputs.
        derive: More outputs or events, such as `{"fails": "sag < 0.08"}`.
        within: Analyse only a part of some inputs' ranges, such as `{"load": (2, 5)}`.
        under: Other distributions of some inputs, by name or as a file of inputs. The answers are
            then for those, and the result's `original` holds the answers without them.
        decide: Outputs that are the benefits of options to choose among.
        minimize: The outputs to decide among are costs.
        alpha: The chance that an interval misses. The default gives 95% intervals.
        threshold: Say for each input whether its total index is above or below this share. The
            verdicts all hold together at the stated confidence.
        margins: With "cautious", `lower` and `upper` allow for an effect that no run shows. With
            "scaled" they are the smooth interval, which is the default only for the baselines.
        mean_response: With repeated runs, give the indices of the noise-free mean.
        k: How often each input is drawn anew for each run, to evaluate the surrogate. The default
            is 16, and less for many runs.
        anchor_points: The most points at which the surrogate alone is evaluated.
        seed: Decides all that is random.
        chunk_size: The runs that are read at once. It changes at most a result's last digits.
        drop_failed: Go on without the runs that failed.
        unseen: State that your estimator, or a checkpoint that you trained further, never saw
            these runs, in fitting or in tuning. It is then used as it is.
        accept: The codes of stops to go on after. Every file of results then says so.
        device: By default a CUDA GPU if there is one, or else the CPU.
        state_file: Where to save the state as the work goes. It is removed at the end.
        resume: Continue from `state_file`.
        distributed: Share the work among the processes of torchrun. All must make this call.
        progress: Show progress bars.
        watch: A function that is called now and then with a provisional result. Its intervals
            need not hold.

    Returns:
        The intervals for each output and each input or group, with their diagnostics.

    Raises:
        FloodgateError: If an option is wrong, the surrogate does not match the runs, or the runs
            cannot support an interval. The message says how to go on.

    Example:
        >>> import floodgate_torch as fg
        >>> simulator = fg.simulator("ishigami")
        >>> x = simulator.inputs.sample(200)
        >>> runs = fg.Runs.from_arrays(x, simulator(x), simulator.inputs)
        >>> result = fg.analyze(lambda x: 0.99 * simulator(x), runs, targets="x2", k=4)
        >>> (row,) = result.intervals
        >>> row.lower < 0.4424 < row.upper
        True
    """
    settings = AnalysisSettings.checked(_options_among(locals(), AnalysisSettings), "analysis")
    runs = as_runs(runs)
    notes = []
    estimator = None if unseen else _estimator_behind(surrogate)
    if estimator is not None:
        # The estimator may have been fitted to these runs, and no run may judge a fit that saw it.
        notes.append(Code.REFITTED(estimator=type(estimator).__name__))
        log_diagnostics(notes)
        surrogate = _refit(estimator, runs, settings, device, progress)
    return analyze_runs(
        surrogate,
        runs,
        settings,
        device=device,
        state_file=state_file,
        resume=resume,
        distributed=distributed,
        progress=progress,
        watch=watch,
        diagnostics=notes,
    )


def _options_among(arguments: Mapping[str, Any], section: type[Settings]) -> Options:
    """Pick out the arguments that set an option of this section."""
    names = section.declared()
    options = {name: arguments[name] for name in names if arguments.get(name) is not None}
    if "under" in options:
        options["under"] = under_as_text(options["under"])
    return options


def _estimator_behind(surrogate: Any) -> Any:
    """Return the object with `fit` that the surrogate is, or is a method of; or else None."""
    while isinstance(surrogate, partial):
        surrogate = surrogate.func
    estimator = surrogate.__self__ if inspect.ismethod(surrogate) else surrogate
    if not callable(getattr(estimator, "fit", None)):
        return None
    if not hasattr(estimator, "predict") or surrogate not in (estimator, estimator.predict):
        raise Code.CANNOT_REFIT.refusal(reason="its values do not come from a method predict")
    return estimator


def _refit(
    estimator: Any,
    runs: RunStore,
    settings: AnalysisSettings,
    device: str | torch.device | None,
    progress: bool,
) -> Surrogate:
    """Cross-fit copies of the estimator to the outputs that the question needs."""
    # Other surrogates should not cost the import of the learners.
    from floodgate_torch.training.fit import train

    # A mistake in the question should not cost a fit.
    checked_question(runs.inputs, settings)
    scope = Scope.of(runs, settings)
    asked = runs.outputs if scope.simulated is None else scope.simulated
    return train(
        runs,
        settings.seed,
        model=estimator,
        training={"outputs": list(dict.fromkeys([*asked, *scope.derived.outputs]))},
        drop_failed=settings.drop_failed,
        device=device,
        progress=progress,
    )
