"""The options of reading a table."""

from floodgate_torch.basics.settings import Settings, Texts, option


class ImportSettings(Settings):
    """The `import:` section of a config."""

    outputs: Texts | None = option(
        None, "The columns that are outputs, or their names if there is no header.", "A,B"
    )
    ignore: Texts = option([], "Columns that are neither inputs nor outputs.", "A,B")
    keep: Texts = option([], "Columns that are inputs, whatever they look like.", "A,B")
    log: Texts = option([], "Outputs to replace by their natural logarithms.", "A,B")
    x: Texts = option([], "The array(s) of inputs.", "NAME")
    y: Texts = option([], "The array(s) of outputs.", "NAME")
    weights: str | None = option(None, "The array of a map's cell areas, or equal.", "NAME")
    mask: str | None = option(
        None, "An array that is 0 in the cells of a map to leave out.", "NAME"
    )
    sheet: str | None = option(None, "The sheet of a workbook.", "NAME")
    block_size: int | None = option(None, "Consecutive runs that depend on each other.", "N")
    failed_values: Texts = option([], "A number or word that marks a failed run.", "[NAME=]MARK")
    drop_failed: bool = option(False, "Go on without the runs that failed.")
    drop_repeats: bool = option(False, "Keep one of the runs with equal inputs.")
    redraft: bool = option(False, "Draft the distributions from the runs, even if declared.")
    train_only: bool = option(False, "The runs are no random draws, and only train a surrogate.")
    decimal: str | None = option(None, "The decimal mark, if in doubt.", "MARK")
    encoding: str | None = option(None, "That of a text file, if in doubt.", "NAME")
    follow_links: bool = option(False, "Read other files that an HDF5 file points at.")
