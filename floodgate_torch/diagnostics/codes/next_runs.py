"""The codes of `floodgate next` and `floodgate add`."""

from floodgate_torch.diagnostics.diagnostic import NOTE, REFUSAL, WARNING, Wording


class NextRunCodes:
    """The next runs."""

    GUIDED_PAIRS = Wording(
        NOTE,
        "{pairs:,} guided pairs of runs test whether the surrogate's error is due to "
        "{inputs:names}. They narrow those intervals only if the output hardly moved within the "
        "pairs. They are counted apart from the random runs.",
        explanation="Guided pairs of runs were used for the intervals of some inputs. In such a "
        "pair, `floodgate next` repeats an old run with new values of the inputs that seem to "
        "matter little. If the output hardly changes, those inputs cannot be behind the "
        "surrogate's error, and their intervals narrow. If it does change, one of them is behind "
        "the error, or the simulator is noisy. The next round then tries fewer inputs at a time.",
    )
    PAIRS_UNUSED = Wording(
        NOTE,
        "{pairs:,} guided pairs of runs are not used[[, since they serve only total and "
        "first-order indices under the study's own distributions{question:when}]][[, since "
        "{fewest} are needed that change the same inputs]].",
        explanation="Some guided pairs of runs were not used. Either they do not serve this "
        "question, or too few have come back. They stay in the folder for later questions.",
    )
    RUNS_JOINED = Wording(
        NOTE,
        "The study includes {runs:,} runs that it asked for"
        "[[; {pairs:,} of them count only in pairs]][[; {training:,} only train the surrogate]].",
        explanation="The study includes runs that `floodgate next` or `--width` chose. The file "
        "`runs-all.h5` holds them with the study's other runs, except those that only train the "
        "surrogate.",
    )
    RUNS_TO_COME = Wording(
        NOTE,
        "{count:,} runs that the study asked for are still missing: {runs}. They are the last in "
        "a random order, so the answer holds without them.",
        explanation="The last runs of a table from `floodgate next` have not been added yet. The "
        "answer holds without them. Pass them to `floodgate add` when they are done.",
    )
    RUNS_WAITING = Wording(
        WARNING,
        "{count:,} random runs are kept but not yet used, because these runs before them are "
        "missing: {runs}. The runs that finish first are not a random sample. Add the missing "
        "ones, or if they will never come, <<repeat floodgate add|call fg.add_runs again>> with "
        "{+drop_failed}.",
        explanation="Some added runs are not used yet, because earlier ones are missing. The runs "
        "that finish first may be the easy cases, so random runs count only up to the first gap. "
        "Add the missing runs, or pass `--drop-failed` to `floodgate add` to count them as failed.",
    )
    PAIRS_INCOMPLETE = Wording(
        WARNING,
        "{count:,} runs of guided pairs failed or are missing: {runs}. Each counts as if its "
        "inputs had mattered as much as they could, so the intervals hold but are wider. Add them "
        "if they can still be made.",
        explanation="Some runs of guided pairs failed or are missing. A run may have failed "
        "because of the very inputs that its pair was to show negligible. So it counts as if they "
        "mattered, and the intervals are wider until its outputs are added.",
    )
    RUNS_NOT_JOINED = Wording(
        WARNING,
        "The runs {runs} are kept but not used, since [[the study's table or simulator is no "
        "longer the one that they were chosen for{other_runs:when}]][[they were drawn from other "
        "distributions: {difference}]][[they lack {outputs:names}. Add their file again, with "
        "that column]].",
        explanation="Some added runs are not used, because the study has changed since they were "
        "chosen. They stay in `next-runs.json`, and count again if it changes back.",
    )
    CHANGED_RUNS = Wording(
        WARNING,
        "{place}: {count:,} runs were not made at the inputs that were asked for, and so count as "
        'missing: {runs}. In run {run}, "{column}" is {found} and should be {expected}.[[ That is '
        "rounded too coarsely to pass for the same value.{rounded:when}]] If the simulator was "
        "given these values, make the runs again. If only this file has them, add one with just "
        'the column "{key}" and the outputs.',
        explanation="Some runs came back with other inputs than `floodgate next` gave them. A run "
        "counts only at those inputs, or at values that rounding has moved past at most 2% of the "
        "input's probability. Make it again with the inputs that were asked for. If it did have "
        "those, add a file with only the runs' numbers and their outputs.",
    )
    UNKNOWN_RUNS = Wording(
        REFUSAL,
        "{place} is not a run that {folder} asked for[[: its number is {number:g}]][[: its inputs "
        "match none of them{by_inputs:when}]]. That study asked for the runs {runs}. Nothing was "
        "added. Check the folder, or remove that row. Other random runs belong in the study's "
        "table.",
        explanation="A row given to `floodgate add` is not a run that this study asked for. Check "
        "that the folder is the one that you gave to `floodgate next`. Other random runs belong "
        "in the study's table.",
    )
    OTHER_OUTPUTS = Wording(
        REFUSAL,
        '{place}: run {run} has {found:.12g} for "{output}", but came back before with '
        "{stored:.12g}. Nothing was added. Remove the wrong row, or pass {+overwrite} to take the "
        "later value.",
        explanation="One run came back twice, with different outputs. Remove the wrong row. Or "
        "pass `--overwrite`, which takes the new outputs and keeps a copy of the old.",
    )
    CHOSEN_AS_RANDOM = Wording(
        REFUSAL,
        "{place} holds the runs {runs}, which the study chose, and which are not random draws. "
        "Take them out of the table, and pass them to <<floodgate add|fg.add_runs>>.",
        explanation="The table holds runs that `floodgate next` chose, and that are not random "
        "draws. As rows of the table they would bias the answer. Take them out, and pass them to "
        "`floodgate add`, which knows how they were chosen.",
    )
    NO_STUDY = Wording(
        REFUSAL,
        "{place} holds no finished study[[, or none that has asked for runs{asked:when}]]. First "
        "<<run floodgate study|call fg.study>> with it as {--out}[[, and then <<floodgate "
        "next|fg.next_runs>>{asked:when}]]. If an earlier release made the folder, repeat its "
        "study once. That keeps its runs.",
        explanation="The folder holds no finished study for `floodgate next` or `floodgate add`. "
        "Run `floodgate study` with that folder as `--out` first. A folder from an earlier "
        "release needs its `study` command once more.",
    )
    REPEAT_THE_STUDY = Wording(
        REFUSAL,
        "[[The runs are stored in {stored}, but the question cannot be answered from there. ]]"
        "[[{edited} was edited since the last answer. ]][[The study used {lacking}, which the "
        "folder does not hold. ]]Repeat the study's own <<command|call>>, which also uses every "
        "run that was added.",
        explanation="The folder alone is not enough to answer the study's question again. Its "
        "distributions were edited, or it used an estimator or extra runs that are not there. "
        "Repeat the study's own command, which also uses every run that was added.",
    )
    CANNOT_DRAW = Wording(
        REFUSAL,
        "New runs cannot be drawn, since {inputs:names} {inputs:has/have} no distribution that a "
        "file can hold. Declare one, or make more runs as the first ones were made and add them "
        "to the table.",
        explanation="`floodgate next` cannot draw new runs, because an input has no usable "
        "distribution. The input is only observed, comes from a sampler, or was drafted as a "
        "table of rows. Declare its distribution, or make more runs in the same way as the first "
        "and add them to the table.",
    )
