"""The codes about surrogates and devices."""

from floodgate_torch.diagnostics.diagnostic import NOTE, REFUSAL, STOP, WARNING, Wording

_FLAT = (
    'The surrogate of "{output}" is flat at a {end} of {value:.6g}, in {share:.2%} of the '
    "inputs' range, and the runs do not show that the simulator stops there too."
)
_AS_IT_IS = (
    "If it is fitted already, and never saw these runs:\n  fg.analyze(model, runs, unseen=True)"
)


class SurrogateCodes:
    """Surrogates and devices."""

    EXTRA_RUNS = Wording(
        NOTE,
        "{runs:,} extra runs helped to fit the surrogate[[, in {using} of its {folds} fits]]. No "
        "interval rests on them.",
        explanation="The runs of `--extra-runs` helped to fit the surrogate. It is fitted several "
        "times, each time without some of the study's runs, and the extra runs are used in the "
        "fits that they improve. Only the study's own runs check it.",
    )
    EXTRA_RUNS_UNUSED = Wording(
        NOTE,
        "The {runs:,} extra runs were not used, as they did not make the surrogate better on the "
        "study's own runs.",
        explanation="The runs of `--extra-runs` did not improve the surrogate, and were not used. "
        "Check that they have the same inputs, outputs and units as the study's runs. Extra runs "
        "at the same points as the study's own never count.",
    )
    REFITTED = Wording(
        NOTE,
        "Your {estimator} may have been fitted to these runs, so copies of it are fitted again, "
        "each without the runs that check it. If it never saw these runs, pass unseen=True to use "
        "it as it is.",
        explanation="Copies of your estimator were fitted again, and your own was left as it is. "
        "Each run checks a copy that was fitted without it. If yours never saw these runs, pass "
        "`unseen=True` to `fg.analyze`, and it is used instead.",
    )
    CANNOT_REFIT = Wording(
        REFUSAL,
        "Copies of your model cannot be fitted to parts of the runs: {reason}\n" + _AS_IT_IS,
        explanation="Your model has `fit`, but copying or fitting it failed. Mend the cause that "
        "is named. If it was fitted to other runs, pass `unseen=True` to `fg.analyze`.",
    )
    STAYS_FITTED = Wording(
        REFUSAL,
        "A copy of your estimator stays fitted, in its {part}, and so may have seen the runs that "
        "are to check it. Give one that is not yet fitted, and has no frozen part.\n" + _AS_IT_IS,
        explanation="Part of your estimator keeps an earlier fit when it is copied. A "
        "`FrozenEstimator` does that. That part may have seen the runs that are to check it. Give "
        "an estimator that is not fitted yet, or pass `unseen=True` if it never saw these runs.",
    )
    CHANGED_WEIGHTS = Wording(
        STOP,
        "The surrogate's weights are not those that its fit left, so its record of the runs that "
        "it saw is incomplete. If it was trained further on these runs, the intervals are too "
        "narrow. Train the unchanged one further with <<floodgate train --start CKPT|"
        "fg.train(runs, start=surrogate)>> instead, which keeps that record.",
        explanation="The surrogate's weights were changed after its fit. It may have been trained "
        "on the runs that are to check it, and the intervals would then be too narrow. Train it "
        "further with `--start` instead, or state with `--unseen` that it never saw these runs.",
    )
    STATED_UNSEEN = Wording(
        WARNING,
        "The surrogate was changed after its fit. The intervals rest on the statement that it "
        "never saw these runs.",
        explanation="You stated with `--unseen` that a changed surrogate never saw these runs. "
        "That cannot be checked. The intervals hold if it is true.",
    )
    FITTED_TO_RUNS = Wording(
        STOP,
        "The surrogate's errors for {outputs:names} look like those on runs that it was fitted "
        "to. If it was, the intervals are too narrow and may be wrong. Analyse runs that it never "
        "saw, or let floodgate do the fitting: fg.analyze(estimator, runs), or "
        "fg.analyze(fg.train(runs), runs).",
        explanation="Your surrogate seems to have been fitted to the runs that check it. Its "
        "errors would then look too small, and the intervals would not hold. Give `fg.analyze` "
        "the estimator itself, so that it is fitted again, or give it runs that the surrogate "
        "never saw.",
    )
    TAIL_CUT_OFF = Wording(
        STOP,
        _FLAT
        + " Its values were still changing steeply, so if the simulator goes on, the intervals "
        "can be wrong. Remove the {end}, add runs, or let floodgate do the fitting: "
        "fg.analyze(fg.train(runs), runs).",
        explanation="Your surrogate cuts a long tail short, at a ceiling or a floor that the runs "
        "do not confirm. Remove the limit, or add runs. If you know that the simulator has the "
        "same limit, accept this stop.",
    )
    FLAT_SURROGATE = Wording(
        WARNING,
        _FLAT
        + " If the simulator goes beyond it, the smooth intervals can miss. Remove the {end}, or "
        "add runs.",
        explanation="Your surrogate stops at a ceiling or a floor that the runs do not confirm. It "
        "seems to cut off no more than the intervals allow for, but the smooth ones can miss.",
    )
    EXACT_SURROGATE = Wording(
        NOTE,
        "The surrogate gives {outputs:names} exactly. That is right if it is the simulator "
        "itself; if it was made to pass through these runs, the intervals do not hold.",
        explanation="The surrogate has no error at all on these runs. That is right if it is the "
        "simulator itself. If it was made to pass through these runs, as an interpolator is, the "
        "intervals do not hold, so analyse runs that it never saw.",
    )
    OTHER_SIMULATOR = Wording(
        WARNING,
        'The surrogate was trained on "{trained_on}", but these runs come from "{simulator}". '
        "The intervals describe the latter, and may be wide.",
        explanation="The surrogate was trained on another simulator's runs. The intervals "
        "describe the simulator of the analysed runs, and may be wide.",
    )
    SEEN_RUNS_LEFT_OUT = Wording(
        NOTE,
        "{runs:,} runs that the surrogate has seen were left out, since only other runs can check "
        "it.",
        explanation="Runs that the surrogate was fitted to were left out of the analysis. Its "
        "errors on them would look too small. There is nothing to do.",
    )
    EXTRAPOLATION = Wording(
        WARNING,
        "{rows:,} of these rows lie outside the runs that the surrogate saw, in {inputs:names}: "
        '"{inputs[0]}" is {value:.6g}, and the runs have {low:.6g} to {high:.6g}. No run checks a '
        "prediction there.",
        explanation="`predict` got rows beyond the runs that the surrogate saw. Nothing checks "
        "its predictions there. In Python this is a warning of the class `ExtrapolationWarning`.",
    )
    ESTIMATOR_NOT_SAVED = Wording(
        REFUSAL,
        "This checkpoint records a fit of {estimator}, but does not hold the fitted estimators, "
        "because opening a checkpoint never runs code. To get them back, repeat fg.train(runs, "
        "model=estimator) with the same seed.",
        explanation="A checkpoint cannot hold your estimator, because opening one never runs "
        "code. Repeat the same call of `fg.train` to get the surrogate back.",
    )
    NOT_A_FACTORY = Wording(
        REFUSAL,
        "model is a {kind} that is built already, but the surrogate is fitted several times, and "
        "each fit needs a new one. Pass a function that builds it: model=lambda inputs, outputs: "
        "{kind}(...). To train a surrogate from fg.train further, pass it as start=.",
        explanation="`model=` takes a function that builds a torch module, and not the module "
        "itself. A module that is built already may have seen the runs. The function gets the "
        "numbers of inputs and of outputs.",
    )
    BAD_FACTORY = Wording(
        REFUSAL,
        "The call factory({inputs}, {outputs}) {fault}. Given the numbers of inputs and outputs, "
        "it must build a torch module that maps (rows, {inputs}) to (rows, {outputs}). A "
        "categorical input counts once for each label.",
        explanation="The function in `model=` failed, or the module that it built did. It gets "
        "the numbers of inputs and of outputs, and must return a torch module that maps the one "
        "to the other. Mend the cause that the message names.",
    )
    SHARED_WEIGHTS = Wording(
        REFUSAL,
        "Two calls of the function that builds your module gave modules that share weights, so "
        "one would learn from the runs that are to check the other. Build every layer inside that "
        "function. For a part that was trained on other runs, return a copy.deepcopy of it, or "
        "freeze it.",
        explanation="The function in `model=` gave two modules that share their weights. The "
        "surrogate is fitted several times, each time without the runs that check it, so each fit "
        "needs its own weights. Build every layer inside the function.",
    )
    HOLDS_SURROGATE = Wording(
        REFUSAL,
        "Your module holds a surrogate from fg.train, and the record of the runs that it saw "
        "would be lost. To train that one further, use fg.train(runs, start=surrogate).",
        explanation="Your module holds a surrogate from `fg.train`, which may have seen these "
        "runs. To train that surrogate further, pass it as `start=`, which keeps track of the "
        "runs that it saw.",
    )
    RANDOM_MODULE = Wording(
        REFUSAL,
        "Two of your modules give different values with the same state_dict, in evaluation mode. "
        "Keep random tensors in buffers (register_buffer), and give a functional dropout "
        "training=self.training.",
        explanation="Your module gives different values with the same weights. It must be a fixed "
        "function that its `state_dict` decides, or it could be neither analysed nor loaded "
        "again. Keep random tensors in buffers, and switch dropout off in evaluation mode.",
    )
    FACTORY_NEEDED = Wording(
        REFUSAL,
        "{place} holds the weights of your own module, but not its code. Pass the function that "
        'builds it, which was called "{factory}": <<--model FILE.py:NAME|fg.load_surrogate(path, '
        "model=factory)>>.",
        explanation="The checkpoint holds the weights of your module, but not its code. Pass the "
        "function that builds the module as `--model`, or as `model=` in Python.",
    )
    FACTORY_UNUSED = Wording(
        REFUSAL,
        "{place} holds a surrogate of the architecture {architecture}, and no module of yours. "
        "Leave out {--model}.",
        explanation="`--model` was given for a checkpoint that holds a built-in surrogate. It "
        "only serves to load a module of your own. Leave it out.",
    )
    WRONG_FACTORY = Wording(
        REFUSAL,
        "This function does not build the module that was trained: {difference}. Pass the one "
        "that was used, as it was then.",
        explanation="The function in `--model` builds another module than the one that was "
        "trained. Its layers differ, or what they compute does. Pass the function as it was at "
        "the time of the fit.",
    )
    HOOKS_NEED_NETWORK = Wording(
        REFUSAL,
        "{hooks:names} would see nothing of a fit of the architecture {architecture}, since only "
        'networks are trained by Lightning. Pass your module, or model={{"architecture": "mlp"}}. '
        "log_dir= shows any fit in TensorBoard.",
        explanation="Lightning's callbacks and loggers work only when the surrogate is a network. "
        "Pass your own module as `model=`, or choose the architecture `mlp`. With `log_dir=`, "
        "TensorBoard shows a fit of any kind.",
    )
    CALLBACKS_COPIED = Wording(
        NOTE,
        "Each network of this fit gets a copy of your callbacks, and yours stay as they are. To "
        "keep hold of them, pass a function that makes them: callbacks=lambda fold: [...].",
        explanation="Each network of the fit gets its own copy of your callbacks. A shared "
        "callback could carry what it learned from some runs to the network that those runs are "
        "to check. To keep hold of the callbacks, pass a function that makes them.",
    )
    OLD_RUNS_ABSENT = Wording(
        NOTE,
        "{runs:,} runs that the earlier surrogate saw are not among these. If you have them, and "
        "the simulator is the same, pass the old runs and the new together for a better fit.",
        explanation="A fit goes on from an earlier surrogate without the runs that trained it. A "
        "checkpoint does not give its runs back. If you still have them, pass the old runs and "
        "the new together for a better fit.",
    )
    CANNOT_START = Wording(
        REFUSAL,
        "This fit cannot go on from that surrogate: {reason}. To begin afresh, leave out "
        "{--start}.",
        explanation="A fit cannot go on from the surrogate in `--start`. That needs an unchanged "
        "surrogate from `floodgate train`, runs with the same inputs and outputs, and a way to "
        "tell which of them it has seen. Leave out `--start` to begin afresh.",
    )
    GPU_UNUSABLE = Wording(
        WARNING,
        "The CPU is used, as {device} fails ({error}).",
        explanation="A GPU was found but does not work, so the CPU is used. `floodgate "
        "check-device` shows the error.",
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
        explanation="Your torch module runs neither on the GPU nor on the CPU. Mend the cause "
        "that the message names.",
    )
    DEVICE_FULL = Wording(
        REFUSAL,
        "{full} is out of memory ({error}). Free some, or use {device:option}.",
        explanation="The GPU is out of memory. It has no room for a fit, or for even one run of "
        "an analysis. Free some memory, or pass `--device cpu`.",
    )
