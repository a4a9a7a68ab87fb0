"""`fg.next_runs` and `fg.add_runs`: the rounds of a study whose simulator runs elsewhere."""

import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from floodgate_torch.analysis.result import Result
from floodgate_torch.basics import limits
from floodgate_torch.basics.command_line import shell_or_python
from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.platforms import shell_line
from floodgate_torch.basics.settings import Options
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import (
    log_diagnostics,
    logged_once,
    logger,
    warnings_among,
)
from floodgate_torch.files.reading import PathLike
from floodgate_torch.files.writing import (
    keep_aside,
    require_new,
    require_no_runs,
    require_writable,
    write_csv,
)
from floodgate_torch.importing.import_files import as_list, as_sources, require_other_than
from floodgate_torch.options.runs import ImportSettings
from floodgate_torch.report.folder import withdraw_result
from floodgate_torch.runs.store import RunStore
from floodgate_torch.runs.user_columns import ties_in_words
from floodgate_torch.studies.allocation import Allocation
from floodgate_torch.studies.choosing import Chooser, possibilities, undrawable
from floodgate_torch.studies.driver import Round, run_study
from floodgate_torch.studies.folder import MODEL, ORDERS, RESULT, StudyFolder
from floodgate_torch.studies.joining import with_returned_runs
from floodgate_torch.studies.last_question import LastQuestion, require_unedited_inputs
from floodgate_torch.studies.orders import Order, Orders, numbers_in_words, output_columns
from floodgate_torch.studies.planner import Planner
from floodgate_torch.studies.returned import ReturnsReader, run_column, take_in, user_columns
from floodgate_torch.surrogates.devices import choose_device

#: All the runs of an order are held in memory, and in one file of text.
_MOST_VALUES = 2**23


def next_runs(
    folder: PathLike, runs: int, *, out: PathLike | None = None, overwrite: bool = False
) -> pd.DataFrame:
    """Choose the runs that would help a study most. Each call gives new ones.

    Args:
        folder: The `out` of a finished study.
        runs: How many runs you can make.
        out: A CSV file to write them to as well.
        overwrite: Replace that file.

    Returns:
        A column `run` with their numbers, and then the inputs as the study's table had them. Its
        `attrs["advice"]` says what the runs are for, and what they should gain.

    Raises:
        FloodgateError: If the folder holds no finished study, or an input has no distribution.
    """
    if isinstance(runs, bool) or not isinstance(runs, int | np.integer) or runs < 1:
        raise FloodgateError(f"The number of runs must be 1 or more, not {runs!r}.")
    question = LastQuestion.load(Path(folder))
    study = StudyFolder(folder, question.logs)
    if out is not None:
        _require_free_table(Path(out), study, overwrite)
    with logged_once(), study.opened():
        stored = question.open_runs(study)
        require_unedited_inputs(study, stored)
        if names := undrawable(stored.inputs):
            raise Code.CANNOT_DRAW.refusal(inputs=names)
        limits.require_at_most(runs, _MOST_VALUES // len(stored.inputs), "runs", "One order")
        if not (study.path / RESULT).is_file():
            raise Code.NO_STUDY.refusal(place=folder)
        result = Result.load(study.path)
        joined = with_returned_runs(stored, study).runs
        has_checkpoint = question.fitting is not None and (study.path / MODEL).is_file()
        checkpoint = study.path / MODEL if has_checkpoint else None
        orders = Orders.load(study)

        can = possibilities(joined, checkpoint, len(joined) + runs)
        planner = Planner(result, joined.inputs, can)
        chooser = Chooser(joined, result, checkpoint, planner.outputs, orders)
        order, allocation = chooser.order(planner.allocate(int(runs)))
        lines = [*_purposes(order, allocation, joined), planner.gain_in_words(allocation)]
        if missing := orders.missing():
            lines.append(f"The earlier runs {numbers_in_words(missing)} can still be added too.")
        # The record comes first, so that no file can hold runs that the study does not know.
        orders.orders.append(order)
        orders.save(study)

    table = _as_table(order, joined)
    lines += ties_in_words(joined.inputs, user_columns(joined))
    lines.append(_how_to_go_on(study.path, out, output_columns(joined)))
    table.attrs["advice"] = "\n".join(lines)
    if out is not None:
        write_csv(out, list(table), table.astype(object).to_numpy().tolist())
    return table


def _require_free_table(out: Path, study: StudyFolder, overwrite: bool) -> None:
    if out.suffix.lower() != ".csv":
        raise FloodgateError(f"{out}: the runs are written as CSV, so the name must end in .csv.")
    require_other_than(out, [study.path / "result.csv"])
    require_no_runs(out)
    require_new(out, overwrite)
    require_writable(out.parent)


def _purposes(order: Order, allocation: Allocation, runs: RunStore) -> Iterator[str]:
    first = order.parts[0].first
    for count, purpose in allocation.purposes(runs.inputs):
        numbers = numbers_in_words(range(first, first + count))
        yield f"{'Runs' if count > 1 else 'Run'} {numbers}: {purpose}."
        first += count


def _as_table(order: Order, runs: RunStore) -> pd.DataFrame:
    x = np.array([row for part in order.parts for row in part.x])
    columns = {column.header: column.written(runs.inputs, x) for column in user_columns(runs)}
    numbers = np.concatenate([part.numbers for part in order.parts])
    return pd.DataFrame({run_column(runs): numbers} | columns)


def _how_to_go_on(folder: Path, out: PathLike | None, outputs: Sequence[str]) -> str:
    command = shell_or_python(
        shell_line(["floodgate", "add", folder, out]), f"fg.add_runs({str(folder)!r}, table)"
    )
    columns = "a column" if len(outputs) == 1 else "columns"
    return f"Make the runs, add {quote_names(outputs)} as {columns}, and then:\n  {command}"


def add_runs(
    folder: PathLike,
    data: Any,
    *,
    drop_failed: bool = False,
    failed_values: str | float | Iterable[str | float] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    accept: str | Iterable[str] | None = None,
    overwrite: bool = False,
    device: str | torch.device | None = None,
    progress: bool = True,
) -> Result:
    """Take in runs that `next_runs` chose, and answer the study's last question again.

    The runs may come in any order, in parts, rounded, or twice.

    Args:
        folder: The study's folder.
        data: A pandas frame or the path of a file, or a list of these. Each has the outputs, and
            the column `run` or the inputs.
        drop_failed: The runs that are missing before the last one will never come. Count them as
            failed.
        failed_values: Numbers or words that mark a failed run, beside those of the study.
        sheet, decimal, encoding, accept, device, progress: As for `study`.
        overwrite: Take these outputs where a run came back before with others.

    Returns:
        The new answer, which the folder holds too.

    Raises:
        FloodgateError: If a row is not a run of this study, or contradicts another. Nothing is
            then added. If the analysis stops, the runs stay in the folder.
    """
    reading = {
        "drop_failed": drop_failed,
        "failed_values": failed_values,
        "sheet": sheet,
        "decimal": decimal,
        "encoding": encoding,
    }
    return run_study(
        ReturnedTables(folder, data, reading, accept, overwrite, device, progress),
        show=lambda result: log_diagnostics(warnings_among(result.diagnostics)),
    )


class ReturnedTables:
    """The `RunSource` of a study that takes in runs, and then puts its last question again.

    Args:
        reading: Options of `ImportSettings`. The other arguments are those of `add_runs`.
    """

    def __init__(
        self,
        folder: PathLike,
        data: Any,
        reading: Options,
        accept: str | Iterable[str] | None,
        overwrite: bool,
        device: str | torch.device | None,
        progress: bool = True,
    ) -> None:
        self._question = LastQuestion.load(Path(folder)).accepting(accept)
        self._sources = as_sources(as_list(data))
        if not self._sources:
            raise FloodgateError("Give a table of the runs that have come back.")
        self._reading = ImportSettings.chosen("add", reading)
        # A mark of failure must also reach a value that was taken for a real one before.
        self._replaces = overwrite or bool(self._reading.failed_values)
        self._device = choose_device(device)
        self._progress = progress
        self.folder = StudyFolder(folder, self._question.logs)

    def opened(self) -> AbstractContextManager[None]:
        return self.folder.opened(self._sources)

    @contextmanager
    def next_round(self) -> Iterator[Round]:
        logger.info("Step 1 of 3: reading and checking the runs.")
        runs = self._question.open_runs(self.folder)
        self._store(runs)
        stored = self.folder.path / ORDERS
        require_unedited_inputs(self.folder, runs, stored=stored)
        request = self._question.request(self._device, self._progress, stored=stored)
        yield Round(request, runs, self.folder)

    def needs_more(self, result: Result, answered: Round) -> bool:
        return False

    def _store(self, runs: RunStore) -> None:
        """Enter the files in the folder's orders, wholly or not at all."""
        folder = self.folder
        orders = Orders.load(folder)
        names = list(runs.inputs.names)
        parts = [
            part
            for order in orders.orders
            for part in order.parts
            if list(order.inputs["inputs"]) == names
        ]
        if not parts:
            raise Code.NO_STUDY.refusal(place=folder.path, asked=True)
        numbers = np.concatenate([part.numbers for part in parts])
        x = np.array([row for part in parts for row in part.x])
        returned = ReturnsReader(runs, numbers, x, self._reading, folder.path).read(self._sources)
        if np.isnan(returned.y).all():
            raise FloodgateError(
                f"{returned.places[0]} and all other rows have no value for "
                f"{quote_names(output_columns(runs))}. Fill in the outputs. Nothing was added."
            )

        before = orders.model_copy(deep=True)
        news = take_in(orders, returned, output_columns(runs), self._replaces)
        if self._reading.drop_failed:
            for part in parts:
                part.returned[: part.begun] = [True] * part.begun
        known = len(set(returned.numbers.tolist())) - news
        logger.info(f"{news:,} runs are new" + (f", and {known:,} were known." if known else "."))
        if any(part.kind == "pairs" for part in parts):
            logger.info("The count of runs below leaves out those that belong to guided pairs.")
        if orders == before:
            return
        if self._replaces:
            # The values that are replaced may exist nowhere else.
            shutil.copy(keep_aside(folder.path / ORDERS), folder.path / ORDERS)
        orders.save(folder)
        withdraw_result(folder.path)
