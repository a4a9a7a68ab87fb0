"""The codes about making runs, expressions, and the folder of a study."""

from floodgate_torch.diagnostics.diagnostic import NOTE, REFUSAL, WARNING, Wording


class FolderCodes:
    """Making runs, expressions, and the folder of a study."""

    WRONG_EXPRESSION = Wording(
        REFUSAL,
        "{--derive}, at character {position}: {reason}\n  {text}\n  {pointer}",
        explanation="An expression in `--derive` has a mistake. The message shows its position. "
        "An expression starts with a name and an equals sign, as in `fails=sag < 0.08`.",
    )
    UNDEFINED_EXPRESSION = Wording(
        REFUSAL,
        "The expression {text} gives {value} in run {run}, but it must give a finite number in "
        "every run. Change it so that it always does.",
        explanation="An expression in `--derive` gives no finite number in some run. The "
        "logarithm of 0 and a division by 0 are usual causes. Change the expression so that it "
        "always gives one.",
    )
    UNUSED_INPUTS = Wording(
        WARNING,
        "Neither the command nor a template holds {inputs:names}, so the program never sees "
        "{inputs:that input, and its index/those inputs, and their indices} will be 0.",
        explanation="An input appears neither in the command nor in a template. The program never "
        "sees it. Write its name in braces, such as `{load}`, where its value belongs, or remove "
        "the input.",
    )
    NO_EFFECT = Wording(
        WARNING,
        "{inputs:names} {inputs:shows/show} no effect at all in these runs, and may not reach the "
        "program. Check the spelling in the command or the template, and that the program reads "
        "that file.<< floodgate simulate --check shows one run.|>> If all is as you meant it, the "
        "intervals stand.",
        explanation="An input of a program shows no effect on any output. It may not reach the "
        "program. Check its spelling in the command or the template. `floodgate simulate --check` "
        "shows all that one run is given. If the program does read the input, it truly has no "
        "effect, and the intervals stand. No flag silences this warning.",
    )
    TEMPLATES_FOUND = Wording(
        NOTE,
        "These files in the folder are templates, and are filled in for each run: {names:names}.",
        explanation="Some files of the case folder were taken for templates. They hold an input's "
        "name in braces, which is replaced by its value in each run.",
    )
    WRONG_FORMAT = Wording(
        REFUSAL,
        "{field} cannot show {value}. Formats are Python's: 10.5f, 12.4e or .6g for a number, "
        "5d for an input that is declared as an integer, 8s for a label, and yes/no for true or "
        "false.",
        explanation="The format in a template does not suit its input. For example, `{load:5d}` "
        "needs an input that is declared as an integer. Change the format.",
    )
    FIELD_TOO_NARROW = Wording(
        REFUSAL,
        "{field} is too narrow for {text}, which would shift the columns after it. Widen it, or "
        "give it fewer digits. If the columns do not matter, leave out the width.",
        explanation="A value is too long for its place in a template. It would shift the columns "
        "after it. Give the format a larger width, or fewer digits.",
    )
    TOO_FEW_DIGITS = Wording(
        REFUSAL,
        "{field} would show {value:.12g} as {shown:.12g}, and so change how that input varies. "
        "Give it more digits, or an exponent, as in 12.5e.",
        explanation="The format in a template rounds an input so much that its distribution "
        "changes. Give the format more digits, or an exponent, as in `{load:12.5e}`.",
    )
    FEW_DIGITS = Wording(
        WARNING,
        "{field} shows {value:.12g} as {shown:.12g}, which leaves that input few values. The "
        "intervals would miss what the simulator does between them. Give it more digits.",
        explanation="The format in a template rounds an input to fewer than 30 values. The "
        "intervals would miss what the simulator does between them. Give the format more digits.",
    )
    UNCLEAR_OUTPUT = Wording(
        REFUSAL,
        "Run {run} {reason}.[[\n{text}]][[\nIf a series has other steps in each run, give its "
        "times beside it, choose common ones with {--at}, and start afresh under another "
        "{--out}.{steps:when}]][[\nIts files are in {folder}.]][[\nIf this run is an "
        "exception, repeat the <<command|call>>, and it counts as failed.{later:when}]]",
        explanation="What a run printed can be read in more than one way. Print it as the message "
        "says. If a series has other steps in each run, choose common times with `--at`.",
    )
    CHECK_FAILED = Wording(
        REFUSAL,
        "The run {reason}.[[ Its files are in {folder}.]]",
        explanation="The one run of `--check` failed. Its files are kept, in the folder that the "
        "message names.",
    )
    NO_WORKERS = Wording(
        WARNING,
        "The cluster has no worker yet. The runs will start when one joins.",
        explanation="The Dask cluster has no worker yet. The command waits, and the runs start "
        "when a worker joins.",
    )
    WAITING_FOR_RUNS = Wording(
        NOTE,
        "Another command is making {place}, so this one waits for it.",
        explanation="Another command is making the same runs, and this one waits for them.",
    )
    SETTING_LOST = Wording(
        REFUSAL,
        "{name} was set before the call, and cannot be sent to another process. Set it inside "
        "the function, or pass isolate=False and no timeout.",
        explanation="A value that you set in your module cannot be sent to another process. The "
        "runs are made in other processes, which would not have it. Set it inside the function, "
        "or pass `isolate=False`.",
    )
    SIMULATION_FAILED = Wording(
        WARNING,
        "{runs:,} runs failed and are recorded as such. The first {reason}. Their reasons are "
        "in {place}[[, and their folders beside it{folders:when}]]. To try them again, add "
        "{+retry_failed}.",
        explanation="Some runs of the simulator failed. The file `failed.csv` gives the reason "
        "for each. Mend the cause, and add `--retry-failed` to try them again.",
    )
    STUDY_OF_FAILING_RUNS = Wording(
        REFUSAL,
        "The study stops, and keeps all its runs.\n{finding}{choices}",
        explanation="A study stopped because its runs do not seem to fail at random. Leaving them "
        "out would change the answer. Mend the cause and pass `--retry-failed`, or pass "
        "`--drop-failed` to describe only the runs that succeed.",
    )
    OTHER_RUNS = Wording(
        REFUSAL,
        "{place} holds the runs of another simulation, which differs from this one in: {changed}. "
        "@REPLACE",
        explanation="The runs file comes from another simulation. One file must not mix two. "
        "Choose another `--out`, or move the file.",
    )
    SIMULATOR_EDITED = Wording(
        REFUSAL,
        "[[The code of {simulator}]][[The program, a file that the command names, the folder or "
        "a template{program:when}]] was edited after it made the {runs:,} runs in {place}, and "
        "one file must not mix two simulators. If the edit does not change its results, [[pass "
        "{+same_simulator}{from_options:when}]][[set simulate: {{same_simulator: "
        "true}}{from_config:when}]]. @REPLACE",
        explanation="The simulator was edited after it made the runs in the file. If the edit "
        "does not change its results, pass `--same-simulator`. Otherwise choose another `--out`, "
        "to start afresh.",
    )
    SIMULATOR_UNCHECKED = Wording(
        REFUSAL,
        "An earlier release made the {runs:,} runs in {place}, and this release cannot check that "
        "{simulator} is unchanged since. If it is, [[pass "
        "{+same_simulator}{from_options:when}]][[set simulate: {{same_simulator: "
        "true}}{from_config:when}]], once. @REPLACE",
        explanation="An earlier release made these runs, and its record of the simulator cannot "
        "be checked. Pass `--same-simulator` once if the simulator is unchanged. Otherwise choose "
        "another `--out`.",
    )
    NO_LOCKS = Wording(
        WARNING,
        "The file system of {place} has no locks. Make sure that only one command writes it at a "
        "time.",
        explanation="The file system cannot lock files. Two commands could then write the same "
        "file without noticing. Run only one command there at a time.",
    )
    NOT_OUR_FILE = Wording(
        REFUSAL,
        "{place} would be replaced, but floodgate did not write it, or it was changed since. Move "
        "it, or choose another {--out}[[; or pass {+overwrite} to set it "
        "aside{may_overwrite:when}]].",
        explanation="A file of yours has the name of one that floodgate needs to write. It is "
        "never replaced. Move it, or choose another `--out`.",
    )
    READ_AND_WRITTEN = Wording(
        REFUSAL,
        "{place} is read by this <<command|call>>, and would be written over. Choose another "
        "{--out}.",
        explanation="The command would write over a file that it reads. That is refused even with "
        "`--overwrite`. Choose another `--out`.",
    )
    APPENDED_FOR_TRAINING = Wording(
        REFUSAL,
        "No interval could rest on the runs in {place} if runs that only serve for training were "
        "added to them. Keep the new runs in a file of their own, and pass it as {--extra_runs}.",
        explanation="Runs that only serve for training cannot be appended to random runs. All of "
        "the file's runs would then be fit only for training. Keep them in a file of their own, "
        "and pass it as `--extra-runs`.",
    )
    HOLDS_RUNS = Wording(
        REFUSAL,
        "{place} exists already, and holds runs or other HDF5 data. Choose another {--out}.",
        explanation="The command would replace an HDF5 file, which may hold runs. That is refused "
        "even with `--overwrite`. Choose another `--out`.",
    )
    FILE_NOT_WRITTEN = Wording(
        WARNING,
        "{place} was not written by floodgate, so it stays as it is, and does not describe this "
        "result. Move it, and repeat the <<command|call>>.",
        explanation="A file of the result was not written, because a file of yours has its name. "
        "Yours is left alone, and does not describe the result. Move it, and repeat the command.",
    )
    FILE_KEPT = Wording(
        WARNING,
        "{place} is written anew. The file that was there is kept as {kept}.",
        explanation="A file of yours was renamed to make room for a new one. It was a text that "
        "you edited, your own checkpoint, or other runs. Nothing is lost.",
    )
    RESULT_WITHDRAWN = Wording(
        NOTE,
        "The folder now has no result. The previous one is kept in {place}, until there is a new "
        "one.",
        explanation="The folder's previous result was moved to `earlier-result`. The last "
        "analysis ended without an answer, and the previous result could have been mistaken for "
        "one.",
    )
    RUNS_KEPT = Wording(
        WARNING,
        "{place} holds runs of this same simulator, so they stay, even with {+overwrite}. If it "
        "has changed in a way that floodgate cannot see, such as in a data file, choose another "
        "{--out}.",
        explanation="A study keeps the runs of the same simulator, even with `--overwrite`. To "
        "start afresh with that simulator, choose another `--out`.",
    )
    OTHER_RUNS_IN_FOLDER = Wording(
        REFUSAL,
        "{place} holds runs that do not come from the table[[, and that were read with other "
        "options{other_options:when}]]. To study all of them, name that file in place of the "
        "table. To study the table alone, choose another {--out}.",
        explanation="The study's `runs.h5` holds added runs, and no longer agrees with the table. "
        "The table has changed, or the options that read it have. Study that file in place of the "
        "table, or study the table in another folder.",
    )
    OPTION_WITHOUT_EFFECT = Wording(
        REFUSAL,
        "{options} cannot be used when a study makes its own runs. Leave that out of the command "
        "and the config. Or make the runs with <<floodgate simulate|fg.simulate>>, and then study "
        "that file.",
        explanation="An option cannot be used when a study makes its own runs. Such a study draws "
        "independent runs, and reads no table. Make the runs with `floodgate simulate`, and then "
        "study its file.",
    )
    ADDED_RUNS = Wording(
        NOTE,
        "{place} holds {runs:,} runs beyond those of the table. They are used too.",
        explanation="The study's `runs.h5` holds more runs than its table. They were appended "
        "with `floodgate import --append`, and are used too.",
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
        "{place} is in use by another process. Wait for it to end, or choose another {--out}.",
        explanation="Another command is at work on that file or folder. Wait for it, or choose "
        "another `--out`.",
    )
