"""The notes and questions that arise while users' tables are read."""

from floodgate_torch.diagnostics.diagnostic import NOTE, REFUSAL, WARNING, Wording


class TableCodes:
    """Reading tables."""

    LEGACY_ENCODING = Wording(
        NOTE,
        "{place} is not UTF-8; its names were read as {encoding} (see {--encoding}).",
        explanation="The table is not UTF-8. If a name looks garbled, give `--encoding`.",
    )
    LEGACY_ENCODING_OF_SETTINGS = Wording(
        WARNING,
        '{place} is not UTF-8, and was read as {encoding}. If "{line}" looks garbled, save the '
        "file as UTF-8.",
        explanation="A file of inputs or a config is not UTF-8. Save it as UTF-8 if a name looks "
        "garbled.",
    )
    LINE_SKIPPED = Wording(
        NOTE,
        "{place}: line {line} was taken as {kind}.",
        explanation="A line was taken for a title, a comment or units, and not for a run. Check "
        "that it is one.",
    )
    CUT_LAST_LINE = Wording(
        NOTE,
        "{place}: line {line} was set aside, as it has no end and looks cut. If it is whole, "
        "end it with a newline.",
        explanation="The last line has no newline and looks cut, so it was set aside. End it with "
        "a newline if it is whole.",
    )
    SUMMARY_ROWS = Wording(
        NOTE,
        "{place}: set aside, as a summary of the other rows: {unit} {lines}[[ and {more:,} more]].",
        explanation="Rows that hold a mean, a total or the like of the others were set aside.",
    )
    TRANSPOSED = Wording(
        NOTE,
        "{place} has one column for each run.",
        explanation="The table has a column for each run, and was turned.",
    )
    UNUSED_NAMES = Wording(
        NOTE,
        "{place} holds the names {names:names}, which are not the inputs' names.",
        explanation="An array has names that are not the declared ones. Check the order of its "
        "columns.",
    )
    UNREADABLE_NAMES = Wording(
        NOTE,
        "{place} may hold names, but they cannot be read. Save them as plain text.[[ It is a "
        "MATLAB string or another object; cellstr(names) makes it plain.{matlab:when}]]",
        explanation="The file may hold names in a form that cannot be read. Save them as plain "
        "text.",
    )
    INPUTS_NAMED = Wording(
        NOTE,
        "{place} has no names. Its inputs are x1, x2 and so on[[, and the last {outputs:names}]].",
        explanation="The table has no header, and its inputs were called x1, x2 and so on.",
    )
    INPUTS_BY_POSITION = Wording(
        NOTE,
        "{place} has no names; its columns were taken in the order of the inputs.",
        explanation="The table has no header, and its columns were taken in the declared order of "
        "the inputs. Check that order.",
    )
    JOINED = Wording(
        NOTE,
        '{place} was joined to {other} on "{key}".[[ It has no row for {missing:names}.]]',
        explanation="Files were put side by side by an identifier that they share. A run with no "
        "result counts as failed.",
    )
    LONG_TABLE = Wording(
        NOTE,
        "{place} has a row for each run and {keys:names}. Its {rows:,} rows became {runs:,} "
        "runs, with {steps:,} values of {names:names} each.",
        explanation="The table has a row for each run and step, and became one row for each run.",
    )
    COLUMNS_NUMBERED = Wording(
        NOTE,
        '{count} columns are called "{name}", and became {names:names}.',
        explanation="Several columns have one name, and were numbered.",
    )
    UNIT_READ = Wording(
        NOTE,
        "{names:names}: 1{unit} was read as {factor:g}.",
        explanation="A unit beside each number was dropped. A percentage became a share.",
    )
    STATUS_COLUMN = Wording(
        NOTE,
        '"{name}" differs between runs. If it says which failed, pass {failed_values:option}.',
        explanation="A column looks like the status of each run. If it says which failed, name "
        "its mark in `--failed-value`.",
    )
    NO_OUTPUT_NAMED = Wording(
        NOTE,
        "No output was named, so any column was taken for an input unless it looks like a result.",
        explanation="With no `--outputs`, a result may have been taken for an input. Check the "
        "table of columns.",
    )
    SET_ASIDE = Wording(
        NOTE,
        "Set aside, as {evidence}[[ ({sources:names})]]: {names:names}.[[ The indices hold at "
        "those values.{constant:when}]][[ To analyse it, name it in {--outputs}. If it is an "
        "input, name it in {--keep}.{result:when}]]",
        explanation="A column is neither input nor output; the fact `role` says what it was taken "
        "for. `--keep` makes it an input, and `--outputs` an output.",
    )
    SWITCHED_INPUT = Wording(
        NOTE,
        '"{name}" is empty in just the {runs:,} runs in which "{switch}" switches it off. They '
        "count, with values that can have no effect.",
        explanation="An input is empty just where another switches it off. Those runs count, with "
        "values that can have no effect.",
    )
    EVENT_OUTPUT = Wording(
        NOTE,
        '"{name}" is an event: 1 stands for "{labels[1]}", and 0 for "{labels[0]}".',
        explanation="An output of two words, such as yes and no, counts as 1 and 0. If a number "
        "lies beneath it, `--derive` on that gives narrower intervals.",
    )
    LOGARITHM = Wording(
        NOTE,
        "The indices are those of the natural logarithm of {outputs:names}, and not of the "
        "output itself.",
        explanation="The indices are those of an output's natural logarithm, as `--log` asked.",
    )
    MAY_MARK_FAILURE = Wording(
        REFUSAL,
        '{place}: "{name}" may say which runs failed. Where it is {levels:names}, [[the output '
        "is always {value:.12g}]][[the output is unlike that of the other runs{differs:when}]]. "
        "Which is it?{choices}",
        explanation="A flag goes with a stuck or unusual output. Did those runs fail, or is the "
        "flag an input? The message has the command for each reading.",
    )
    MAY_BE_AN_INPUT = Wording(
        REFUSAL,
        "{place}: {names:names} is named like a record of the run, but tells part of the output "
        "that the inputs do not. Which is it?{choices}",
        explanation="A column is named like a record of the run, but explains part of the output. "
        "The message has the command for each reading.",
    )
    MAY_BE_DERIVED = Wording(
        REFUSAL,
        "{place}: {names:names} determine each other, and their values do not show which was "
        "computed from the others. Which was it?{choices}",
        explanation="Some columns determine each other, and their values do not show which was "
        "computed. The message has the command for each reading.",
    )
    MAY_BE_A_RESULT = Wording(
        REFUSAL,
        "{names:names} largely follows from other columns[[ ({sources:names})]], as a result "
        "would. Taken for an input, it would hide their effects. Which is it?{choices}",
        explanation="A column that was not named as an output depends on the inputs as a result "
        "would. The message has the command for each reading.",
    )
    TIE_BROKEN = Wording(
        REFUSAL,
        '{place}: "{name}" is tied to "{input}" in the distributions, but varies apart from it in '
        "these runs. Study them on their own, or give it a distribution and take it out of tied:.",
        explanation="A column that moved with an input in the earlier runs does not in these, so "
        "they follow other distributions.",
    )
    REPEATS_DROPPED = Wording(
        NOTE,
        "{runs:,} runs that repeat the inputs of others were dropped.",
        explanation="`--drop-repeats` kept the first of the runs with equal inputs.",
    )
    OUTPUT_LACKS_VALUES = Wording(
        NOTE,
        "{outputs:names} has no value in {failed:,} of {runs:,} runs.",
        explanation="An output has no value in some runs, which count as failed for it.",
    )
    UNFINISHED = Wording(
        NOTE,
        "Only {runs:,} of the {planned:,} planned runs are finished.",
        explanation="The runs file comes from a simulation that was interrupted. The same command "
        "finishes it.",
    )
    UNCODED_NOTE = Wording(
        NOTE,
        "{text}",
        explanation="A note in a file from before there were codes. Its text is all that is known.",
    )
    UNCODED_WARNING = Wording(
        WARNING,
        "{text}",
        explanation="A warning in a file from before there were codes. Its text is all that is "
        "known.",
    )
    ARRAYS_UNUSED = Wording(
        NOTE,
        "{names:names} has several values for each run, and is analysed only if it is named, as "
        "in {outputs:option}.",
        explanation="An array with several values for each run is analysed only if `--outputs` "
        "names it.",
    )
    AREAS_UNKNOWN = Wording(
        REFUSAL,
        "{place}: its cells may differ in size, and the file does not show by how much.[[ It names "
        'the array "{measure}", but does not hold it.]] Add their areas to the file, and name '
        "them in {--weights}.{choices}",
        explanation="A map's aggregate counts each cell by its area, which this file does not "
        "give. Add the areas, or pass `--weights equal`.",
    )
    MAP_READ = Wording(
        NOTE,
        '"{name}" is a map over {dims:names} with {cells:,} cells[[, and {masked:,} more that '
        'are masked]]. They count [[by the array "{areas}"]][[by their area on a '
        "sphere{latitude:when}]][[by their size, from the bounds{bounds:when}]]"
        '[[equally{equal:when}]]; see {--weights}.[[ The array "{mask}" '
        "is not applied. To leave out the cells where it is 0, pass {mask:option}.]]",
        explanation="An output was read as a map. The note says how its cells are weighted and "
        "masked; `--weights` and `--mask` change that.",
    )
