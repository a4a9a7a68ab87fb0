"""The notes and questions that arise while users' tables are read."""

from floodgate_torch.diagnostics.diagnostic import NOTE, REFUSAL, WARNING, Wording


class TableCodes:
    """Reading tables."""

    LEGACY_ENCODING = Wording(
        NOTE,
        "{place} is not UTF-8, and was read as {encoding}. If a name looks garbled, name the "
        "right encoding with {--encoding}.",
        explanation="The table is not UTF-8, so its encoding was guessed. If a name looks "
        "garbled, name the right one with `--encoding`.",
    )
    LEGACY_ENCODING_OF_SETTINGS = Wording(
        WARNING,
        '{place} is not UTF-8, and was read as {encoding}. If "{line}" looks garbled, save the '
        "file as UTF-8.",
        explanation="A file of inputs or a config is not UTF-8, so its encoding was guessed. If a "
        "name looks garbled, save the file as UTF-8.",
    )
    LINE_SKIPPED = Wording(
        NOTE,
        "{place}: line {line} was taken as {kind}.",
        explanation="A line of the table was taken for a title, a comment or units. Check that it "
        "is not a run.",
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
        "{place}: rows that summarise the others were set aside ({unit} {lines}[[ and {more:,} "
        "more]]).",
        explanation="Rows that summarise the other rows were set aside. They hold a mean, a total "
        "or the like, and are not runs.",
    )
    TRANSPOSED = Wording(
        NOTE,
        "{place} has one column for each run, and was read that way.",
        explanation="The table has one column for each run, so its rows and columns were swapped. "
        "Check the number of runs that the study prints.",
    )
    UNUSED_NAMES = Wording(
        NOTE,
        "{place} holds the names {names:names}, which are not the inputs' names.",
        explanation="An array's columns have other names than the declared inputs. Check that its "
        "columns are in the declared order.",
    )
    UNREADABLE_NAMES = Wording(
        NOTE,
        "{place} may hold names, but they cannot be read. Save them as plain text.[[ It is a "
        "MATLAB string or another object; cellstr(names) makes it plain.{matlab:when}]]",
        explanation="The file may hold the names of its columns, in a form that cannot be read. "
        "Save them as plain text.",
    )
    INPUTS_NAMED = Wording(
        NOTE,
        "{place} has no names, so its inputs are called x1, x2 and so on[[, and its last columns "
        "{outputs:names}]].",
        explanation="The table has no header, so its inputs are called x1, x2 and so on. Add a "
        "header to give them names.",
    )
    INPUTS_BY_POSITION = Wording(
        NOTE,
        "{place} has no names, so its columns were taken in the declared order of the inputs.",
        explanation="The table has no header, and its columns were taken in the declared order of "
        "the inputs. Check that order.",
    )
    JOINED = Wording(
        NOTE,
        '{place} was joined to {other} on "{key}".[[ It has no row for {missing:names}.]]',
        explanation="Two files were matched by a column that identifies the run in both. A run "
        "that has no row among the results counts as failed.",
    )
    LONG_TABLE = Wording(
        NOTE,
        "{place} has a row for each run and {keys:names}. Its {rows:,} rows became {runs:,} "
        "runs, with {steps:,} values of {names:names} each.",
        explanation="The table has several rows for each run, one for each step of a series. They "
        "were rearranged into one row for each run.",
    )
    COLUMNS_NUMBERED = Wording(
        NOTE,
        '{count} columns are called "{name}", and became {names:names}.',
        explanation="Several columns have the same name, so a number was added to each.",
    )
    UNIT_READ = Wording(
        NOTE,
        "In {names:names}, the unit was dropped: 1{unit} was read as {factor:g}.",
        explanation="A unit beside each number of a column was dropped. A percentage became a "
        "share, so that 5% is read as 0.05.",
    )
    STATUS_COLUMN = Wording(
        NOTE,
        'The column "{name}" looks like a status, and differs between runs. If it says which runs '
        "failed, pass {failed_values:option}.",
        explanation="A column looks like the status of each run, and is not the same in all. If "
        "it says which runs failed, name the column and its mark, as in `--failed-value "
        "status=crashed`.",
    )
    NO_OUTPUT_NAMED = Wording(
        NOTE,
        "No output was named, so every column was taken for an input unless it looks like a "
        "result. Name the outputs with {--outputs} to be sure.",
        explanation="No output was named, so a result may have been taken for an input. Check the "
        "list of inputs that was printed, or name the outputs with `--outputs`.",
    )
    SET_ASIDE = Wording(
        NOTE,
        "The {names:column/columns} {names:names} {names:was/were} set aside, as {evidence}[[ "
        "({sources:names})]].[[ The indices are for the values that {names:it has/they have} in "
        "the runs.{constant:when}]][[ To analyse a result, name it in {--outputs}. To use a "
        "column as an input, name it in {--keep}.{result:when}]]",
        explanation="A column was taken for neither an input nor an output. The message says why: "
        "it may number the runs, be constant, or follow from other columns. Name it in `--keep` "
        "to make it an input, or in `--outputs` to make it an output.",
    )
    SWITCHED_INPUT = Wording(
        NOTE,
        '"{name}" is empty in just the {runs:,} runs in which "{switch}" switches it off. Those '
        "runs are kept, and get values of it that can have no effect.",
        explanation="An input is empty in just the runs where another input switches it off. "
        "Those runs have not failed. They are kept, and get values of it that can have no effect.",
    )
    EVENT_OUTPUT = Wording(
        NOTE,
        '"{name}" is an event: 1 stands for "{labels[1]}", and 0 for "{labels[0]}".',
        explanation="An output has two words for values, such as yes and no, which count as 1 and "
        "0. If the event comes from a number that crosses a limit, make that number the output "
        "and define the event with `--derive`. That gives narrower intervals.",
    )
    LOGARITHM = Wording(
        NOTE,
        "The indices are those of the natural logarithm of {outputs:names}, and not of the "
        "output itself.",
        explanation="The indices are those of an output's natural logarithm, as `--log` asked. "
        "They say what changes the output by a factor.",
    )
    MAY_MARK_FAILURE = Wording(
        REFUSAL,
        '{place}: "{name}" may say which runs failed. Where it is {levels:names}, [[the output '
        "is always {value:.12g}]][[the output is unlike that of the other runs{differs:when}]]. "
        "Which is it?{choices}",
        explanation="A column may say which runs failed, or may be an input. Where it has a "
        "certain value, the output is stuck or unusual. The message has a command for each "
        "answer, so run the one that is true.",
    )
    MAY_BE_AN_INPUT = Wording(
        REFUSAL,
        "{place}: {names:names} {names:is/are} named like a record of the run, such as a seed or "
        "a status, but {names:explains/explain} a part of the output that the inputs do not. "
        "Which is it?{choices}",
        explanation="A column is named like a seed, a status or a timing, but affects the output. "
        "It may be an input, or only a record of the run. The message has a command for each "
        "answer, so run the one that is true.",
    )
    MAY_BE_DERIVED = Wording(
        REFUSAL,
        "{place}: {names:names} determine each other, and their values do not show which was "
        "computed from the others. Which was it?{choices}",
        explanation="One of some columns may have been computed from the others. They determine "
        "each other, and their values do not show which it was. The message has a command for "
        "each answer, so run the one that is true.",
    )
    MAY_BE_A_RESULT = Wording(
        REFUSAL,
        "{names:names} largely {names:follows/follow} from other columns[[ ({sources:names})]], "
        "as a result would. Taken for an input, it would hide their effects. Which is it?{choices}",
        explanation="A column that was not named as an output looks like a result of the inputs. "
        "Taken for an input, it would hide their effects. The message has a command for each "
        "answer, so run the one that is true.",
    )
    TIE_BROKEN = Wording(
        REFUSAL,
        '{place}: "{name}" is tied to "{input}" in the distributions, but varies separately from '
        "it in these runs. Study these runs on their own, or give it a distribution and take it "
        "out of tied:.",
        explanation="A column that always moved with an input no longer does in the new runs. So "
        "the new runs follow other distributions. Study them on their own, or give the column a "
        "distribution and take it out of the section `tied:`.",
    )
    REPEATS_DROPPED = Wording(
        NOTE,
        "{runs:,} runs that repeat the inputs of others were dropped.",
        explanation="Of runs with the same inputs, only the first was kept, as `--drop-repeats` "
        "asked.",
    )
    OUTPUT_LACKS_VALUES = Wording(
        NOTE,
        "{outputs:names} {outputs:has/have} no value in {failed:,} of {runs:,} runs.",
        explanation="An output has no value in some runs, which count as failed for it.",
    )
    UNFINISHED = Wording(
        NOTE,
        "Only {runs:,} of the {planned:,} planned runs are finished.",
        explanation="The runs file comes from a simulation that was interrupted. Its finished "
        "runs are used. Repeat the command that made it, to finish the rest.",
    )
    UNCODED_NOTE = Wording(
        NOTE,
        "{text}",
        explanation="This note comes from a file that was written before messages had codes. Its "
        "text is all that is known.",
    )
    UNCODED_WARNING = Wording(
        WARNING,
        "{text}",
        explanation="This warning comes from a file that was written before messages had codes. "
        "Its text is all that is known.",
    )
    ARRAYS_UNUSED = Wording(
        NOTE,
        "{names:names} {names:has/have} several values for each run. Such an array is analysed "
        "only if you name it, as in {outputs:option}.",
        explanation="An array with several values for each run is analysed only if `--outputs` "
        "names it.",
    )
    AREAS_UNKNOWN = Wording(
        REFUSAL,
        "{place}: its cells may differ in size, and the file does not show by how much.[[ It names "
        'the array "{measure}", but does not hold it.]] Add their areas to the file, and name '
        "them in {--weights}.{choices}",
        explanation="The cells of a map may differ in size, and the file does not give their "
        "areas. The indices of a whole map count each cell by its area. Add the areas to the file "
        "and name them in `--weights`, or pass `--weights equal`.",
    )
    MAP_READ = Wording(
        NOTE,
        '"{name}" is a map over {dims:names} with {cells:,} cells[[, and {masked:,} more that are '
        'masked]]. They count [[by the array "{areas}"]][[by their area on a '
        "sphere{latitude:when}]][[by their size, from the "
        "bounds{bounds:when}]][[equally{equal:when}]], which {--weights} can change.[[ The array "
        '"{mask}" is not applied. To leave out the cells where it is 0, pass {mask:option}.]]',
        explanation="An output was read as a map. The note says how its cells are weighted and "
        "masked; `--weights` and `--mask` change that.",
    )
