"""The commands that lead from runs to an answer: `study`, `next`, `add`, `train` and `analyze`."""

import shutil
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from floodgate_torch.basics.command_line import analyze_command, flag_words
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import (
    printable,
    process_count,
    process_rank,
    relative_path,
    shell_line,
)
from floodgate_torch.basics.settings import Options
from floodgate_torch.cli.flags import (
    TABLES_HELP,
    ConfigFile,
    Device,
    Forcing,
    ModelFactory,
    Overwrite,
    PartialInputs,
    flag,
    load_factory,
    with_flags,
    with_forcing,
)
from floodgate_torch.diagnostics.diagnostic import log_diagnostics, logger, warnings_among
from floodgate_torch.files.writing import require_writable
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.options.config import Config, read_config
from floodgate_torch.options.runs import ImportSettings, SimulateSettings, StopSettings

if TYPE_CHECKING:
    from floodgate_torch.analysis.result import Result

_DEMO = "hymod"
#: A study sets these options of `simulate` itself, or shares them with its other steps.
_SET_BY_THE_STUDY = ["name", "runs", "inputs", "outputs", "design", "block_size", "seed"]

_StudyFolder = Annotated[Path, Argument(help="Name the folder of a finished study.", metavar="DIR")]
_Logs = Annotated[
    Path | None, flag("Write TensorBoard's logs here. The default is logs/NAME.", metavar="DIR")
]
_Resume = Annotated[bool, flag("Continue after an interruption.", "--resume")]
_ExtraRuns = Annotated[
    list[Path] | None,
    flag(
        "Let these runs help to train the surrogate, such as those of a coarser model. No "
        "interval rests on them.",
        "--extra-runs",
        metavar="FILE",
    ),
]


@with_flags(
    table=ImportSettings.declared(but=["train_only"]),
    stopping=StopSettings.declared(),
    simulating=SimulateSettings.declared(but=_SET_BY_THE_STUDY),
    analysis=AnalysisSettings.declared(),
)
def study(
    files: Annotated[list[Path] | None, Argument(help=TABLES_HELP, show_default=False)] = None,
    *,
    out: Annotated[
        Path, flag("Put the results and the report in this folder.", "--out", metavar="DIR")
    ],
    inputs: PartialInputs = None,
    table: Options,
    simulator: Annotated[
        str | None,
        flag(
            "Make the runs with a built-in simulator, such as ishigami, or with your Python "
            "function, as module:function.",
            metavar="NAME",
        ),
    ] = None,
    stopping: Options,
    simulating: Options,
    forcing: Forcing = None,
    extra_runs: _ExtraRuns = None,
    config: ConfigFile = None,
    analysis: Options,
    device: Device = None,
    logs: Annotated[
        Path | None, flag("Write TensorBoard's logs here. The default is DIR/logs.", metavar="DIR")
    ] = None,
    overwrite: Annotated[
        bool,
        flag(
            "Rename runs or a model in the folder that the study did not make, so that it can go "
            "on.",
            "--overwrite",
        ),
    ] = False,
) -> None:
    """Find which inputs matter, from a table of runs or from a simulator.

    A study checks the runs, fits a surrogate (a quick model of the simulator), and prints a
    confidence interval for each input's share of each output's variance. The folder gets a report,
    figures and texts for a paper. Repeat the command to continue after an interruption, or with
    other options to ask more of the same runs. No finished step is done again.
    """
    from floodgate_torch.studies.driver import run_study
    from floodgate_torch.studies.folder import StudyFolder
    from floodgate_torch.studies.request import StudyRequest
    from floodgate_torch.studies.tables import TableRuns

    request = StudyRequest.checked(table, analysis, config, device, extra_runs)
    simulates = simulator or simulating or forcing or stopping or (request.simulating and not files)
    if simulates and files:
        raise FloodgateError(
            "A study either reads a table or runs a simulator. Leave out the files, or else the "
            "options that run a simulator, such as --simulator, --command and --width."
        )
    inputs_file = inputs if files else inputs or request.simulating.get("inputs")
    reads = [inputs_file, config, *request.extra_runs]
    folder = StudyFolder(out, logs or request.logs, overwrite, reads)
    if simulates:
        from floodgate_torch.studies.rounds import SimulatedRuns

        shared = {"name": simulator, "inputs": inputs and str(inputs), "seed": analysis.get("seed")}
        simulating = with_forcing(simulating, forcing) | shared
        _print_result(run_study(SimulatedRuns(request, simulating, stopping, folder)))
    else:
        run_study(TableRuns(request, files, inputs, folder), show=_print_result)
    _print_places(folder.path, folder.logs)


def choose_next_runs(
    folder: _StudyFolder,
    *,
    runs: Annotated[int, flag("Choose this many runs.", "--runs", metavar="N")],
    out: Annotated[Path, flag("Write their inputs to this table.", "--out", metavar="NEXT.csv")],
    overwrite: Overwrite = False,
) -> None:
    """Choose the further runs that would help a study most.

    Their inputs are written as a table. Make the runs, add their outputs as columns, and pass the
    table to floodgate add.
    """
    from floodgate_torch.studies.next_runs import next_runs

    table = next_runs(folder, runs, out=out, overwrite=overwrite)
    print(printable(f"{out} has the inputs of {len(table):,} runs.\n{table.attrs['advice']}"))


@with_flags(
    reading=ImportSettings.declared(only=["failed_values", "sheet", "decimal", "encoding"]),
    analysis=AnalysisSettings.declared(only=["accept"]),
)
def add(
    folder: _StudyFolder,
    files: Annotated[
        list[Path], Argument(help="Name the table from floodgate next, with the outputs added.")
    ],
    *,
    drop_failed: Annotated[
        bool, flag("Count a missing run as failed if later runs have come back.", "--drop-failed")
    ] = False,
    reading: Options,
    analysis: Options,
    overwrite: Annotated[
        bool, flag("Replace the outputs of runs that were added before.", "--overwrite")
    ] = False,
    device: Device = None,
) -> None:
    """Add the runs that next chose, and answer the study's question again."""
    from floodgate_torch.studies.driver import run_study
    from floodgate_torch.studies.next_runs import ReturnedTables

    reading |= {"drop_failed": drop_failed}
    source = ReturnedTables(folder, files, reading, analysis.get("accept"), overwrite, device)
    run_study(source, show=_print_result)
    _print_places(source.folder.path, source.folder.logs)


@with_flags(flags=AnalysisSettings.declared(only=["seed", "outputs", "drop_failed"]))
def train(
    *,
    config: ConfigFile = None,
    data: Annotated[Path | None, flag("Train on the runs in this file.", metavar="RUNS.h5")] = None,
    out: Annotated[
        Path | None,
        flag("Write the checkpoint here. The default is models/NAME.ckpt.", metavar="CKPT"),
    ] = None,
    model: ModelFactory = None,
    start: Annotated[
        Path | None, flag("Go on from the surrogate in this checkpoint.", metavar="CKPT")
    ] = None,
    extra_runs: _ExtraRuns = None,
    flags: Options,
    device: Device = None,
    logs: _Logs = None,
    resume: _Resume = False,
    overwrite: Overwrite = False,
) -> None:
    """Fit a surrogate to a runs file.

    The surrogate is saved as a checkpoint, for analyze. With no options, this is a demonstration:
    it simulates the rainfall-runoff model Hymod, and trains a network on those runs.
    """
    from floodgate_torch.importing.import_files import require_other_than
    from floodgate_torch.runs.file import sole_writer
    from floodgate_torch.runs.store import design_of
    from floodgate_torch.surrogates.devices import choose_device
    from floodgate_torch.training.from_config import checkpoint_path, runs_to_fit

    defaults = read_config(config or _DEMO) if config or not data else Config()
    sections = defaults.sections(config or _DEMO)
    if outputs := flags.get("outputs"):
        sections["training"]["outputs"] = outputs
    chosen_device = choose_device(device)
    factory = load_factory(model)
    runs = runs_to_fit(defaults, data)
    out = checkpoint_path(defaults, runs, out)
    require_other_than(out, [config])
    if defaults.simulate:
        require_other_than(out, [defaults.simulate.inputs, *defaults.simulate.template])
    # The learners take seconds to import, which a mistake in the above should not cost.
    from floodgate_torch.training.fit import train as train_surrogate

    with sole_writer(out) if process_rank() == 0 else nullcontext():
        surrogate = train_surrogate(
            runs,
            flags.get("seed", defaults.seed),
            model=factory or sections["model"],
            start=start,
            training=sections["training"],
            split=sections["split"],
            analysis=sections["analysis"],
            extra_runs=extra_runs or defaults.extra_runs,
            out=out,
            resume=resume,
            overwrite=overwrite,
            log_dir=logs or defaults.logs or Path("logs", out.stem),
            drop_failed=AnalysisSettings.chosen("train", flags, sections["analysis"]).drop_failed,
            device=chosen_device,
        )
    if process_rank() == 0:
        _print_fit(surrogate.info, out)
        script = "python analyze.py" if sys.argv[0].endswith("train.py") else "floodgate analyze"
        fresh = " --data FRESH_RUNS.h5" if design_of(runs).kind == "training_only" else ""
        print(f"Next: {script} {shell_line(flag_words({'ckpt': out, 'model': model}))}{fresh}")


def _print_fit(info: dict[str, Any], out: Path) -> None:
    """Print how the runs were used, and the errors of the five worst outputs."""
    from floodgate_torch.report.wording import percent

    if folds := info["split"].get("folds"):
        print(f"{out}: cross-fitted on {info['train_runs']:,} runs, in {folds} folds.")
    else:
        print(
            f"{out}: trained on {info['train_runs']:,} runs, validated on "
            f"{info['validation_runs']:,}; {info['held_out_runs']:,} are held out."
        )
    errors = sorted(info["validation_error"].items(), key=lambda item: -(item[1] or 0))
    shown = ", ".join(
        f"{name} {'undefined' if error is None else percent(error)}" for name, error in errors[:5]
    )
    order = ", worst first" if len(errors) > 1 else ""
    print(f"On runs that it did not see, it misses this much of the variance{order}: {shown}")


@with_flags(flags=AnalysisSettings.declared())
def analyze(
    *,
    ckpt: Annotated[Path, flag("Use the surrogate in this checkpoint.", "--ckpt", metavar="CKPT")],
    model: ModelFactory = None,
    data: Annotated[
        Path | None,
        flag(
            "Analyse these runs. The default is the file that the surrogate was fitted to.",
            metavar="RUNS.h5",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        flag("Put the results in this folder. The default is results/NAME.", metavar="DIR"),
    ] = None,
    config: ConfigFile = None,
    flags: Options,
    device: Device = None,
    logs: _Logs = None,
    resume: _Resume = False,
) -> None:
    """Find which inputs matter, from a runs file and a fitted surrogate.

    This prints a confidence interval for each input's share of each output's variance, and writes
    a report. The intervals are for the simulator, and allow for the surrogate's errors.
    """
    from floodgate_torch.analysis.analyze import analyze_runs
    from floodgate_torch.analysis.publishing import draw_result, watched
    from floodgate_torch.report.folder import answering_in, require_free, write_numbers
    from floodgate_torch.surrogates.surrogate import load_surrogate

    surrogate = load_surrogate(ckpt, model=load_factory(model))
    defaults = read_config(config) if config else Config()
    in_checkpoint = surrogate.info.get("analysis")
    settings = AnalysisSettings.chosen("analysis", flags, defaults.analysis, in_checkpoint)
    data = data or _default_runs_file(defaults.data or surrogate.info.get("data"), ckpt)
    out = out or Path("results", ckpt.stem)
    logs = Path(logs or defaults.logs or Path("logs", ckpt.stem))
    require_writable(out)
    require_writable(logs)
    with answering_in(out) if process_rank() == 0 else nullcontext():
        require_free(out, len(surrogate.outputs))
        with watched(logs) as watch:
            result = analyze_runs(
                surrogate,
                data,
                settings.for_report(),
                device=device,
                state_file=out / "analysis.resume",
                resume=resume,
                distributed=process_count() > 1,
                progress=True,
                watch=watch,
                command=[*analyze_command(ckpt, data), *flag_words({"model": model})],
            )
        if process_rank() == 0:
            # The screen comes first, so that a failed write does not lose the answer.
            _print_result(result)
            gallery = write_numbers(result, out)
            draw_result(result, out, logs, gallery)
            _print_places(out, logs)


def _default_runs_file(named: str | None, ckpt: Path) -> Path:
    """Find the runs that the config or the checkpoint names, by the shorter of their paths."""
    if not named or not Path(named).exists():
        origin = f"{relative_path(named)}, which is not there" if named else "runs in memory"
        raise FloodgateError(f"{ckpt} was trained from {origin}. Pass --data with runs to analyse.")
    path = Path(named)
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def _print_result(result: "Result") -> None:
    """Print the table on standard output, and each warning once on standard error."""
    from floodgate_torch.report.terminal import as_text

    log_diagnostics(warnings_among(result.diagnostics))
    # A blank line parts the answer from the messages before it.
    logger.info("")
    columns = min(100, shutil.get_terminal_size((100, 24)).columns)
    print(as_text(result, columns, sys.stdout.encoding or "utf-8", warned=True), flush=True)


def _print_places(out: Path, logs: Path) -> None:
    dashboard = shell_line(["tensorboard", "--logdir", logs])
    logger.info("\nThe full report, with figures, is %s", out / "report.html")
    logger.info("To see the fit and the intervals in TensorBoard: %s", dashboard)
