"""The codes about making runs, expressions, and the folder of a study."""

from floodgate_torch.diagnostics.diagnostic import NOTE, REFUSAL, WARNING, Wording


class FolderCodes:
    """Making runs, expressions, and the folder of a study."""

    WRONG_EXPRESSION = Wording(
        REFUSAL,
        "{--derive}, at character {position}: {reason}\n  {text}\n  {pointer}",
        explanation="A derived output has a mistake, at the position that is shown.",
    )
    UNDEFINED_EXPRESSION = Wording(
        REFUSAL,
        "{text} comes to {value} in run {run}. It must be a number in every run.",
        explanation="A derived output is no number in some run, as after the logarithm of 0. "
        "Change the expression so that it always is one.",
    )
    UNUSED_INPUTS = Wording(
        WARNING,
        "Neither the command nor a template holds {inputs:names}, so the program never sees "
        "that, and its index will be 0.",
        explanation="An input has no field in the command or in a template, so the program never "
        "sees it. Add the field, or remove the input.",
    )
    NO_EFFECT = Wording(
        WARNING,
        "{inputs:names} has no effect at all that these runs show, and may not reach the "
        "program. Check how it is spelled there, and that the program reads that file.<< "
        "floodgate simulate --check shows one run.|>>",
        explanation="An input of a program shows no effect on any output, and may not reach it. "
        "Check its spelling in the deck, with `simulate --check`.",
    )
    TEMPLATES_FOUND = Wording(
        NOTE,
        "Filled for each run, as templates in the folder: {names:names}.",
        explanation="These files of the case folder hold fields, and are filled for each run.",
    )
    WRONG_FORMAT = Wording(
        REFUSAL,
        "{field} cannot show {value}. Formats are Python's: 10.5f, 12.4e or .6g for a number, "
        "5d for an input that is declared as an integer, 8s for a label, and yes/no for true or "
        "false.",
        explanation="A field's format does not suit its input, such as `5d` for a continuous one. "
        "Change the format.",
    )
    FIELD_TOO_NARROW = Wording(
        REFUSAL,
        "{field} is too narrow for {text}, which would shift the columns after it. Widen it, or "
        "give it fewer digits. If the columns do not matter, leave out the width.",
        explanation="A value overflows its field, and would shift the columns after it. Widen the "
        "field.",
    )
    TOO_FEW_DIGITS = Wording(
        REFUSAL,
        "{field} would show {value:.12g} as {shown:.12g}, and so change how that input varies. "
        "Give it more digits, or an exponent, as in 12.5e.",
        explanation="A field rounds its input so much that it would vary in another way. Give it "
        "more digits.",
    )
    FEW_DIGITS = Wording(
        WARNING,
        "{field} shows {value:.12g} as {shown:.12g}, which leaves that input few values. The "
        "intervals would miss what the simulator does between them. Give it more digits.",
        explanation="A field's format rounds an input to under 30 values. Give it more digits.",
    )
    UNCLEAR_OUTPUT = Wording(
        REFUSAL,
        "Run {run} {reason}.[[\n{text}]][[\nIf a series has other steps in each run, give its "
        "times beside it, choose common ones with {--at}, and start afresh under another "
        "{--out}.{steps:when}]][[\nIts files are in {folder}.]][[\nIf this run is an "
        "exception, repeat the <<command|call>>, and it counts as failed.{later:when}]]",
        explanation="What a run printed can be read in two ways. Print it as the message says, or "
        "put series on common times with `--at`.",
    )
    CHECK_FAILED = Wording(
        REFUSAL,
        "The run {reason}.[[ Its files are in {folder}.]]",
        explanation="The one run of `--check` failed. Its files are kept for you to look at.",
    )
    NO_WORKERS = Wording(
        WARNING,
        "The cluster has no worker. We wait, and the runs start when one joins.",
        explanation="The cluster has no worker yet. The runs start when one joins.",
    )
    WAITING_FOR_RUNS = Wording(
        NOTE,
        "Another command is making {place}. We wait for it.",
        explanation="Another command is making the same runs, and this one waits for them.",
    )
    SETTING_LOST = Wording(
        REFUSAL,
        "{name} was set before the call, and cannot be sent to another process. Set it inside "
        "the function, or pass isolate=False and no timeout.",
        explanation="A value that was set in your module cannot be sent to another process. Set "
        "it inside the function.",
    )
    SIMULATION_FAILED = Wording(
        WARNING,
        "{runs:,} runs failed and are recorded as such. The first {reason}. Their reasons are "
        "in {place}[[, and their folders beside it{folders:when}]]. To try them again, add "
        "{+retry_failed}.",
        explanation="Some runs of the simulator failed. `failed.csv` gives each reason, and "
        "`--retry-failed` tries them again.",
    )
    STUDY_OF_FAILING_RUNS = Wording(
        REFUSAL,
        "The study stops, and keeps all its runs.\n{finding}{choices}",
        explanation="A study leaves out its own failed runs only while they seem to fail at "
        "random. Mend the cause and pass `--retry-failed`, or pass `--drop-failed` to describe "
        "the other runs.",
    )
    OTHER_RUNS = Wording(
        REFUSAL,
        "{place} holds other runs (they differ in: {changed}). @REPLACE",
        explanation="The runs file comes from another simulation. Choose another `--out`, or move "
        "the file.",
    )
    SIMULATOR_EDITED = Wording(
        REFUSAL,
        "[[The code of {simulator}]][[The program, a file that the command names, the folder or "
        "a template{program:when}]] was edited after it made the {runs:,} runs in {place}, and "
        "one file must not mix two simulators. If the edit does not change its results, [[pass "
        "{+same_simulator}{from_options:when}]][[set simulate: {{same_simulator: "
        "true}}{from_config:when}]]. @REPLACE",
        explanation="The simulator changed after it made the runs in the file. Pass "
        "`--same-simulator` if its results did not, or else start afresh.",
    )
    SIMULATOR_UNCHECKED = Wording(
        REFUSAL,
        "An earlier release made the {runs:,} runs in {place}, and we can no longer check that "
        "{simulator} is unchanged since. If it is, [[pass {+same_simulator}{from_options:when}]]"
        "[[set simulate: {{same_simulator: true}}{from_config:when}]], once. @REPLACE",
        explanation="The runs file records its simulator's code in a form that can no longer be "
        "checked. Pass `--same-simulator` once if the simulator is unchanged.",
    )
    NO_LOCKS = Wording(
        WARNING,
        "The file system of {place} has no locks. Let only one command write it at a time.",
        explanation="The file system cannot lock files. Let only one command write there at a "
        "time.",
    )
    NOT_OUR_FILE = Wording(
        REFUSAL,
        "{place} would be replaced, but it is not as an earlier <<command|call>> left it. Move "
        "it, or choose another {--out}[[; or pass {+overwrite} to set "
        "it aside{may_overwrite:when}]].",
        explanation="The folder holds a file of yours under one of our names. Move it, or choose "
        "another `--out`.",
    )
    READ_AND_WRITTEN = Wording(
        REFUSAL,
        "{place} is read by this <<command|call>>, and would be written over. Choose another "
        "{--out}.",
        explanation="No command writes over a file that it reads, even with `--overwrite`. Choose "
        "another `--out`.",
    )
    APPENDED_FOR_TRAINING = Wording(
        REFUSAL,
        "The runs in {place} could no longer vouch for an interval if runs that only train joined "
        "them. Keep those in a file of their own, and pass it as {--extra_runs}.",
        explanation="`--append --train-only` would make all of a file's runs fit only for "
        "training. Pass the new runs as `--extra-runs`.",
    )
    HOLDS_RUNS = Wording(
        REFUSAL,
        "{place} exists already, and holds runs or other HDF5 data. Choose another {--out}.",
        explanation="A checkpoint or a design never replaces an HDF5 file, even with "
        "`--overwrite`. Choose another `--out`.",
    )
    FILE_NOT_WRITTEN = Wording(
        WARNING,
        "{place} is not ours, so it stays as it is, and does not describe this result. Move it, "
        "and repeat the <<command|call>>.",
        explanation="A file of yours has the name of one that we write. It is left alone, and so "
        "does not describe the result. Move it, and repeat the command.",
    )
    FILE_KEPT = Wording(
        WARNING,
        "{place} is made anew. The one that was there is kept as {kept}.",
        explanation="A text that you edited, your own checkpoint or other runs stood in the place "
        "of a new file. They were renamed, and nothing is lost.",
    )
    RESULT_WITHDRAWN = Wording(
        NOTE,
        "The folder now has no result. The one before is in {place}, until there is a new one.",
        explanation="An analysis ended without an answer, and the result that was there would "
        "have passed for it. It was moved to `earlier-result`.",
    )
    RUNS_KEPT = Wording(
        WARNING,
        "{place} holds runs of this same simulator, so they stay, even with {+overwrite}. If it "
        "has changed in a way that we cannot see, such as in a data file, choose another {--out}.",
        explanation="A study never makes a run twice. To start afresh with the same simulator, "
        "choose another `--out`.",
    )
    OTHER_RUNS_IN_FOLDER = Wording(
        REFUSAL,
        "{place} holds runs that do not come from the table[[, and that were read with other "
        "options{other_options:when}]]. To study all of them, name that file in place of the "
        "table. To study the table alone, choose another {--out}.",
        explanation="A study's `runs.h5` has runs of its own, and no longer agrees with the table "
        "or with the options that read it. Study that file, or study the table in another folder.",
    )
    OPTION_WITHOUT_EFFECT = Wording(
        REFUSAL,
        "{options} cannot act on runs that a study makes itself. Leave that out of the command "
        "and the config. Or make the runs with <<floodgate simulate|fg.simulate>>, and then study "
        "that file.",
        explanation="A study that makes its own runs draws independent ones, and reads no table. "
        "Use `simulate`, and then study its file.",
    )
    ADDED_RUNS = Wording(
        NOTE,
        "{place} holds {runs:,} runs beyond those of the table. They are used too.",
        explanation="A study's `runs.h5` has runs beyond those of its table, and they are used "
        "too.",
    )
    EDITS_KEPT = Wording(
        WARNING,
        "The distributions have changed. Your edits to {place} are kept in {kept}.",
        explanation="`--inputs` replaced a file of inputs that you had edited. Your version was "
        "moved to the name that is given.",
    )
    EDITS_CONFLICT = Wording(
        REFUSAL,
        "{place} was edited, and now differs from {--inputs} in {inputs:names}. To use your "
        "edits, leave out {--inputs}. Otherwise make the two agree.",
        explanation="A study's edited `inputs.yaml` and `--inputs` disagree. Leave the flag out, "
        "or make them agree.",
    )
    IN_USE = Wording(
        REFUSAL,
        "{place} is in use by another process.",
        explanation="Another command is at work on that file or folder. Wait for it, or choose "
        "another `--out`.",
    )
