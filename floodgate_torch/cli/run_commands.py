"""The commands that prepare runs: `inputs`, `simulate`, `sample` and `import`."""

import math
from copy import copy
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from floodgate_torch.basics.command_line import flag_words
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import printable, shell_line
from floodgate_torch.basics.settings import Options
from floodgate_torch.cli.flags import (
    TABLES_HELP,
    Forcing,
    Overwrite,
    PartialInputs,
    flag,
    with_flags,
    with_forcing,
)
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics
from floodgate_torch.files.writing import require_new, write_bytes
from floodgate_torch.options.runs import INPUTS_HELP, ImportSettings, SimulateSettings

if TYPE_CHECKING:
    from floodgate_torch.runs.store import RunStore

_Tables = Annotated[list[Path], Argument(help=TABLES_HELP)]
_NOT_FOR_A_DRAFT = ["block_size", "drop_failed", "drop_repeats", "log", "train_only"]
_SIMULATOR_HELP = SimulateSettings.model_fields["name"].description
_SIMULATE_FLAGS = SimulateSettings.declared(but=["name"])
# The flag --runs is optional, since --check needs no number of runs.
_SIMULATE_FLAGS["runs"] = copy(_SIMULATE_FLAGS["runs"])
_SIMULATE_FLAGS["runs"].default = None


@with_flags(flags=ImportSettings.declared(but=_NOT_FOR_A_DRAFT))
def draft_inputs_file(
    files: _Tables,
    *,
    out: Annotated[
        Path, flag("Write the distributions to this file.", "--out", metavar="INPUTS.yaml")
    ],
    inputs: PartialInputs = None,
    flags: Options,
    overwrite: Overwrite = False,
) -> None:
    """Draft the inputs' distributions from a table of runs.

    The draft is written as a file for you to check and correct. Pass it to a study as --inputs.
    """
    from floodgate_torch.importing.import_files import drafted_from_files, require_other_than
    from floodgate_torch.inputs.inputs_file import (
        draft_misfits,
        format_inputs_file,
        summarize_inputs,
    )
    from floodgate_torch.inputs.joint import Inputs

    if out.suffix.lower() not in (".yaml", ".yml"):
        raise FloodgateError(f"{out}: a file of inputs must end in .yaml.")
    require_other_than(out, [*files, inputs])
    require_new(out, overwrite)
    declared = Inputs.from_file(inputs) if inputs else None
    drafted, notes = drafted_from_files(files, declared, ImportSettings.checked(flags, "inputs"))
    write_bytes(out, format_inputs_file(drafted, notes).encode())
    log_diagnostics([*notes, *draft_misfits(drafted)])
    print(printable(summarize_inputs(drafted)))
    print(f"Check them in {out}, and then pass that file as --inputs.")


@with_flags(flags=_SIMULATE_FLAGS)
def simulate(
    name: Annotated[str | None, Argument(help=_SIMULATOR_HELP, show_default=False)] = None,
    *,
    out: Annotated[
        Path | None, flag("Write the runs to this file.", "--out", metavar="RUNS.h5")
    ] = None,
    flags: Options,
    forcing: Forcing = None,
    check: Annotated[
        bool,
        flag("Make one run as a trial, show its inputs and outputs, and store nothing.", "--check"),
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Run a simulator at random inputs, and store the runs.

    The simulator is a built-in one, a Python function or a program. The same command continues
    after an interruption, and with a larger --runs it extends the file.
    """
    from floodgate_torch.simulators.checking import one_run_shown
    from floodgate_torch.simulators.simulation import make_runs

    if not check and (out is None or "runs" not in flags):
        raise FloodgateError("Give both --runs and --out, or try one run with --check.")
    options = with_forcing(flags, forcing) | {"name": name}
    settings = SimulateSettings.chosen("simulate", options, {"runs": 1})
    out = out or Path("runs.h5")
    if check:
        for part in one_run_shown(settings, out):
            print(printable(part), flush=True)
        return
    runs = make_runs(settings, out, overwrite)
    summary = f"{out}: {len(runs):,} runs"
    if settings.replicates > 1:
        summary += f" at {math.ceil(len(runs) / settings.replicates):,} points"
    if (block_size := runs.block_size // settings.replicates) > 1:
        summary += f" in blocks of {block_size}"
    print(f"{summary} of {printable(runs.provenance['simulator'])}")
    print(f"Next: {shell_line(['floodgate', 'study', out, '--out', f'results/{out.stem}'])}")


@with_flags(flags=SimulateSettings.declared(only=["runs", "design", "block_size", "seed"]))
def sample(
    *,
    inputs: Annotated[Path, flag(f"{INPUTS_HELP}, or from a runs file.", metavar="FILE")],
    out: Annotated[Path, flag("Write the table to this file.", metavar="DESIGN.csv")],
    under: Annotated[
        Path | None,
        flag("Draw some inputs from the other distributions in this file.", metavar="FILE"),
    ] = None,
    flags: Options,
    overwrite: Overwrite = False,
) -> None:
    """Draw the inputs for runs that you make yourself.

    The table has one row for each run. Make the runs, add their outputs as columns, and then study
    or import the table.
    """
    from floodgate_torch.importing.import_files import require_other_than
    from floodgate_torch.inputs.designs import Design
    from floodgate_torch.inputs.inputs_file import format_inputs_file
    from floodgate_torch.inputs.joint import Inputs
    from floodgate_torch.readers.formats import is_runs_file
    from floodgate_torch.runs.store import RunStore, header_of
    from floodgate_torch.runs.user_columns import columns_for, ties_in_words
    from floodgate_torch.simulators.plan import seed_for_more_runs, write_design

    require_other_than(out, [inputs])
    settings = SimulateSettings.checked(flags, "sample")
    earlier_runs = None
    if inputs.is_file() and is_runs_file(inputs):
        earlier_runs = RunStore.open(inputs)
        distributions = earlier_runs.inputs
        seed = seed_for_more_runs(earlier_runs, settings.seed)
        next_step = ["import", out, "--append", "--out", inputs]
    else:
        distributions = Inputs.from_file(inputs)
        seed = settings.seed
        next_step = ["study", out, "--inputs", inputs, "--out", f"results/{out.stem}"]
    new_inputs = out.with_name(f"{out.stem}-inputs.yaml")
    if under:
        distributions = distributions.under(under)
        next_step = _study_of_fresh_runs(out, new_inputs, earlier_runs)
        require_other_than(new_inputs, [inputs, under])
        require_new(new_inputs, overwrite)
    count = settings.runs
    design = Design.for_runs(count, settings.design, settings.block_size, seed)
    columns = columns_for(
        distributions, header_of(earlier_runs).user_columns if earlier_runs else ()
    )
    write_design(distributions, columns, design, count, out, overwrite)
    if under:
        write_bytes(new_inputs, format_inputs_file(distributions).encode())
    for line in ties_in_words(distributions, columns):
        print(printable(line))
    if 1 < design.block_size < count:
        next_step += ["--block-size", design.block_size]
    print(
        f"{out} has the inputs of {count:,} runs. Make the runs, keep their order, add the "
        "outputs as columns, and then:"
    )
    print(f"  {shell_line(['floodgate', *next_step])}")


def _study_of_fresh_runs(table: Path, inputs: Path, earlier: "RunStore | None") -> list[object]:
    """Give the words of a study of runs from other distributions. Earlier runs help it to train."""
    from floodgate_torch.runs.store import header_of
    from floodgate_torch.surrogates.seen import needs_positions

    options: Options = {"inputs": inputs}
    if earlier is not None:
        options["log"] = list(header_of(earlier).logged_columns) or None
        options["extra_runs"] = None if needs_positions(earlier.inputs) else earlier.path
    return ["study", table, *flag_words(options), "--out", f"results/{table.stem}"]


@with_flags(flags=ImportSettings.declared())
def import_tables(
    files: _Tables,
    *,
    out: Annotated[Path, flag("Write the runs to this file.", "--out", metavar="RUNS.h5")],
    inputs: Annotated[
        Path | None,
        flag(
            f"{INPUTS_HELP}. Without it, they are fitted to the runs, as a draft.", metavar="FILE"
        ),
    ] = None,
    flags: Options,
    append: Annotated[
        bool, flag("Add these runs to those in the file at --out.", "--append")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Turn tables of runs into a runs file.

    The runs file holds the runs with their inputs' distributions, for train and analyze.
    """
    from floodgate_torch.importing.import_files import import_files, require_other_than
    from floodgate_torch.inputs.joint import Inputs
    from floodgate_torch.runs.store import roles_text

    if append and overwrite:
        raise FloodgateError("Give --append or --overwrite, not both.")
    require_other_than(out, [inputs])
    settings = ImportSettings.checked(flags, "import")
    declared = Inputs.from_file(inputs) if inputs else None
    runs, diagnostics = import_files(
        files, declared, out, settings, overwrite=overwrite, append=append, progress=True
    )
    # The summary below names the columns that were set aside.
    log_diagnostics(note for note in diagnostics if not Code.SET_ASIDE.matches(note))
    print(printable(f"{out}: {roles_text(runs)}"))
    print(f"Next: floodgate train --data {shell_line([out])}")
