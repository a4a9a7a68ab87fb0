"""The codes of `floodgate next` and `floodgate add`."""

from floodgate_torch.diagnostics.diagnostic import NOTE, REFUSAL, WARNING, Wording


class NextRunCodes:
    """The next runs."""

    GUIDED_PAIRS = Wording(
        NOTE,
        "{pairs:,} guided pairs of runs bound what the surrogate misses of {inputs:names}.",
        explanation="Each pair repeats an old run with some inputs redrawn. The old run was picked "
        "with known odds, and the pair counts only through them.",
    )
    PAIRS_UNUSED = Wording(
        NOTE,
        "{pairs:,} guided pairs of runs are not used[[, since they serve only total and "
        "first-order indices under the study's own distributions{question:when}]][[, since it "
        "takes {fewest} that redraw the same inputs]].",
        explanation="Guided pairs do not serve this question, or too few have come back. They "
        "stay in the folder.",
    )
    RUNS_JOINED = Wording(
        NOTE,
        "The study includes {runs:,} runs that it asked for"
        "[[; {pairs:,} of them count only in pairs]][[; {training:,} only train the surrogate]].",
        explanation="Runs that `next` or `--width` chose have come back. `runs-all.h5` holds them "
        "with the study's other runs, apart from those that only train.",
    )
    RUNS_TO_COME = Wording(
        NOTE,
        "{count:,} runs that the study asked for have not come back: {runs}. They are the last of "
        "their kind, in a random order, so the answer holds without them.",
        explanation="The end of a file from `next` has not been added. Add it when it is done.",
    )
    RUNS_WAITING = Wording(
        WARNING,
        "{count:,} random runs are kept but not yet used, since these before them are missing: "
        "{runs}. Runs that end first are no random sample. Add the missing ones, or if they will "
        "never come, <<repeat floodgate add|call fg.add_runs again>> with {+drop_failed}.",
        explanation="Random runs count only up to the first that is missing. Add it, or pass "
        "`--drop-failed` to `add`, and it counts as failed.",
    )
    PAIRS_INCOMPLETE = Wording(
        WARNING,
        "{count:,} runs of guided pairs failed or are missing: {runs}. Each counts as if its "
        "inputs had mattered as much as they could, so the intervals hold but are wider. Add them "
        "if they can still be made.",
        explanation="A run may have failed because of the very inputs that its pair was to clear. "
        "So it counts against them, until its outputs are added.",
    )
    RUNS_NOT_JOINED = Wording(
        WARNING,
        "The runs {runs} are kept but not used, since [[the study's table or simulator is no "
        "longer the one that they were chosen for{other_runs:when}]][[they were drawn from other "
        "distributions: {difference}]][[they lack {outputs:names}. Add their file again, with "
        "that column]].",
        explanation="The study has changed since these runs were chosen. They stay in "
        "`next-runs.json`, and count again if it changes back.",
    )
    CHANGED_RUNS = Wording(
        WARNING,
        "{place}: {count:,} runs were not made at the inputs that were asked for, and so count as "
        'missing: {runs}. In run {run}, "{column}" is {found} and should be {expected}. Make them '
        "again. If only this file has the wrong inputs, add one with just the column "
        '"{key}" and the outputs.',
        explanation="A run counts only at the inputs that `next` gave it, up to rounding. Make it "
        "again at those.",
    )
    UNKNOWN_RUNS = Wording(
        REFUSAL,
        "{place} is no run that {folder} asked for[[: its number is {number:g}]][[: its inputs "
        "are those of none{by_inputs:when}]]. That study asked for the runs {runs}. Nothing was "
        "added. Check the folder, or remove that row. Other random runs belong in the study's "
        "table.",
        explanation="`add` takes only runs that `next` chose for that same folder.",
    )
    OTHER_OUTPUTS = Wording(
        REFUSAL,
        '{place}: run {run} has {found:.12g} for "{output}", but came back before with '
        "{stored:.12g}. Nothing was added. Remove the wrong row, or pass {+overwrite} to take the "
        "later value.",
        explanation="One run came back twice, with different outputs. `--overwrite` takes the new "
        "ones, and keeps a copy of the old.",
    )
    CHOSEN_AS_RANDOM = Wording(
        REFUSAL,
        "{place} holds the runs {runs}, which were chosen and so are no random draws. Take them "
        "out of the table, and pass them to <<floodgate add|fg.add_runs>>.",
        explanation="Guided pairs and runs for training would bias the answer as rows of the "
        "table. Only `add` knows how they were chosen.",
    )
    NO_STUDY = Wording(
        REFUSAL,
        "{place} holds no finished study[[, or none that has asked for runs{asked:when}]]. First "
        "<<run floodgate study|call fg.study>> with it as {--out}[[, and then <<floodgate next|"
        "fg.next_runs>>{asked:when}]]. If you have, repeat that; it redoes no finished step.",
        explanation="`next` and `add` work in the folder of a study. One from an earlier release "
        "needs its `study` command once more.",
    )
    REPEAT_THE_STUDY = Wording(
        REFUSAL,
        "[[The runs are stored in {stored}, but the question cannot be answered from there. ]]"
        "[[{edited} was edited since the last answer. ]][[The study used {lacking}, which the "
        "folder does not hold. ]]Repeat the study's own <<command|call>>, which also uses every "
        "run that was added.",
        explanation="The folder alone cannot repeat the study: its distributions were edited, or "
        "it used an estimator or extra runs that are not there.",
    )
    CANNOT_DRAW = Wording(
        REFUSAL,
        "New runs cannot be drawn, since {inputs:names} has no distribution that a file can hold. "
        "Declare one, or make more runs as the first ones were made and add them to the table.",
        explanation="`next` needs a distribution for every input: no observed column, no sampler "
        "and no drafted table of rows.",
    )
