"""The codes about surrogates and devices."""

from floodgate_torch.diagnostics.codes.entry import NOTE, REFUSAL, WARNING, Wording


class SurrogateCodes:
    """Surrogates and devices."""

    EXTRA_RUNS = Wording(
        NOTE,
        "{runs:,} extra runs helped to fit the surrogate. No interval rests on them.",
        explanation="Extra runs helped to fit the surrogate. No interval rests on them.",
    )
    FITTED_TO_RUNS = Wording(
        WARNING,
        "The surrogate's errors for {outputs:names} look like those on runs that it was fitted "
        "to. If it was, the intervals are too narrow and may be wrong. Analyse runs that it "
        "never saw, or let fg.train cross-fit them: fg.train(runs, model=estimator).",
        explanation="Your own surrogate seems fitted to the runs that judge it, which voids the intervals. "
        "Use `fg.train(runs, model=estimator)`, or runs that it never saw.",
    )
    FLAT_SURROGATE = Wording(
        WARNING,
        'The surrogate of "{output}" is flat at a {end} of {value:.6g}, in {share:.2%} of the '
        "inputs' range, and the runs do not show that the simulator stops there too. If it goes "
        "on, the intervals can be wrong. Remove the {end}, or add runs.",
        explanation="Your surrogate stops at a ceiling or a floor that the runs do not confirm. If the "
        "simulator goes on, the intervals can miss. Remove the limit, or add runs.",
    )
    EXACT_SURROGATE = Wording(
        NOTE,
        "The surrogate gives {outputs:names} exactly. That is right if it is the simulator "
        "itself; if it was made to pass through these runs, the intervals are void.",
        explanation="The surrogate has no error on these runs. That is right if it is the simulator itself; "
        "if it was made to pass through them, the intervals are void.",
    )
    OTHER_SIMULATOR = Wording(
        WARNING,
        'The surrogate was trained on "{trained_on}", but these runs come from "{simulator}". '
        "The intervals describe the latter, and may be wide.",
        explanation="The surrogate was trained on another simulator's runs. The intervals describe the "
        "simulator of the analysed runs, and may be wide.",
    )
    SEEN_RUNS_LEFT_OUT = Wording(
        NOTE,
        "{runs:,} runs that the surrogate has seen were left out.",
        explanation="Runs that the surrogate was fitted to cannot judge it, and were left out.",
    )
    EXTRAPOLATION = Wording(
        WARNING,
        "{rows:,} of these rows lie outside the runs that the surrogate saw, in {inputs:names}: "
        '"{inputs[0]}" is {value:.6g}, and the runs have {low:.6g} to {high:.6g}. No run '
        "vouches for a prediction there.",
        explanation="`predict` got rows beyond the runs that the surrogate saw, where nothing vouches for "
        "it. This one is an `ExtrapolationWarning`.",
    )
    ESTIMATOR_NOT_SAVED = Wording(
        REFUSAL,
        "A checkpoint runs no code, so this one holds the record of a fit of {estimator}, but "
        "not the fitted estimators. To get them back, repeat fg.train(runs, model=estimator) "
        "with the same seed.",
        explanation="A checkpoint runs no code, so it cannot hold your estimator. The same call of "
        "`fg.train` gives it back.",
    )
    GPU_UNUSABLE = Wording(
        WARNING,
        "The CPU is used, as {device} fails ({error}).",
        explanation="A GPU is listed but fails a trial, so the CPU is used. `floodgate check-device` shows "
        "the error.",
    )
    MODULE_ON_CPU = Wording(
        NOTE,
        "Your module runs on the CPU, as it fails on {device} ({error}). Keep its tensors in "
        "parameters or buffers, and use only torch in it.",
        explanation="Your torch module fails on the GPU, and runs on the CPU. Keep its tensors in "
        "parameters or buffers, and use only torch in it.",
    )
    MODULE_FAILS = Wording(
        REFUSAL,
        "Your module fails on {device} ({error}), and on the CPU ({on_cpu}).",
        explanation="Your torch module runs neither on the GPU nor on the CPU. Mend the cause that is "
        "named.",
    )
    DEVICE_FULL = Wording(
        REFUSAL,
        "{full} is out of memory ({error}). Free some, or use {device:option}.",
        explanation="The GPU has no room for a fit, or for even one run of an analysis. Free some, or use "
        "`--device cpu`.",
    )
