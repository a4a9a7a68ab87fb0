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
        "The surrogate drew on {runs:,} extra runs[[, in {using} of {folds} folds]]. No interval "
        "rests on them.",
        explanation="Extra runs served to fit the surrogate, in the folds whose own runs it then "
        "predicted better. No interval rests on them.",
    )
    EXTRA_RUNS_UNUSED = Wording(
        NOTE,
        "The {runs:,} extra runs were not used, as they did not make the surrogate better on the "
        "study's own runs.",
        explanation="No fold predicted its own runs clearly better with the extra runs, so the "
        "surrogate was fitted without them. Extra runs at the study's own points never count.",
    )
    REFITTED = Wording(
        NOTE,
        "Copies of your {estimator} are refitted in folds, since it may have seen these runs. If "
        "it never did, pass unseen=True to judge it as it is.",
        explanation="`fg.analyze` was given an estimator with `fit`. Each run is judged by a copy "
        "that was fitted without it, and your own is left as it is. `unseen=True` states that "
        "yours never saw the runs, and uses it instead.",
    )
    CANNOT_REFIT = Wording(
        REFUSAL,
        "Your model cannot be fitted in folds: {reason}\n" + _AS_IT_IS,
        explanation="Your model has `fit`, but copying or fitting it failed. Mend the cause that "
        "is named. If it was fitted to other runs, pass `unseen=True` to `fg.analyze`.",
    )
    STAYS_FITTED = Wording(
        REFUSAL,
        "A copy of your estimator stays fitted, in its {part}, and so may have seen the runs that "
        "are to judge it. Give one that is not yet fitted, and has no frozen part.\n" + _AS_IT_IS,
        explanation="Part of your estimator keeps an earlier fit when it is copied, as a "
        "`FrozenEstimator` does. Folds cannot keep the runs from that part.",
    )
    CHANGED_WEIGHTS = Wording(
        STOP,
        "The surrogate's weights are not those that its fit left, so its record of the runs that "
        "it saw is incomplete. If it was trained further on these runs, the intervals are too "
        "narrow. Train the unchanged one further with <<floodgate train --start CKPT|"
        "fg.train(runs, start=surrogate)>> instead, which keeps that record.",
        explanation="Our surrogate was trained further or changed by hand, so we cannot tell "
        "which runs it has seen. Train further with `start=`, or state with `--unseen` that it "
        "never saw these.",
    )
    STATED_UNSEEN = Wording(
        WARNING,
        "The surrogate was changed after its fit. The intervals rest on the statement that it "
        "never saw these runs.",
        explanation="You passed `--unseen` for a surrogate whose weights were changed by hand. "
        "The intervals hold if that statement is true.",
    )
    FITTED_TO_RUNS = Wording(
        STOP,
        "The surrogate's errors for {outputs:names} look like those on runs that it was fitted "
        "to. If it was, the intervals are too narrow and may be wrong. Analyse runs that it "
        "never saw, or have a surrogate fitted in folds: fg.analyze(estimator, runs), or "
        "fg.analyze(fg.train(runs), runs).",
        explanation="Your own surrogate seems fitted to the runs that judge it, which voids the "
        "intervals. Give `fg.analyze` the estimator itself, or runs that it never saw.",
    )
    TAIL_CUT_OFF = Wording(
        STOP,
        _FLAT + " Its values were still changing steeply, so if the simulator goes on, the "
        "intervals can be wrong. Remove the {end}, add runs, or have a surrogate fitted in folds: "
        "fg.analyze(fg.train(runs), runs).",
        explanation="Your surrogate cuts a long tail short, at a ceiling or a floor that the runs "
        "do not confirm. Remove the limit, or add runs. If you know that the simulator has the "
        "same limit, accept this stop.",
    )
    FLAT_SURROGATE = Wording(
        WARNING,
        _FLAT + " If it goes on, the smooth intervals can miss. Remove the {end}, or add runs.",
        explanation="Your surrogate stops at a ceiling or a floor that the runs do not confirm. It "
        "seems to cut off no more than the intervals allow for, but the smooth ones can miss.",
    )
    EXACT_SURROGATE = Wording(
        NOTE,
        "The surrogate gives {outputs:names} exactly. That is right if it is the simulator "
        "itself; if it was made to pass through these runs, the intervals are void.",
        explanation="The surrogate has no error on these runs. That is right if it is the "
        "simulator itself; if it was made to pass through them, the intervals are void.",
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
        "{runs:,} runs that the surrogate has seen were left out.",
        explanation="Runs that the surrogate was fitted to cannot judge it, and were left out.",
    )
    EXTRAPOLATION = Wording(
        WARNING,
        "{rows:,} of these rows lie outside the runs that the surrogate saw, in {inputs:names}: "
        '"{inputs[0]}" is {value:.6g}, and the runs have {low:.6g} to {high:.6g}. No run '
        "vouches for a prediction there.",
        explanation="`predict` got rows beyond the runs that the surrogate saw, where nothing "
        "vouches for it. This one is an `ExtrapolationWarning`.",
    )
    ESTIMATOR_NOT_SAVED = Wording(
        REFUSAL,
        "A checkpoint runs no code, so this one holds the record of a fit of {estimator}, but "
        "not the fitted estimators. To get them back, repeat fg.train(runs, model=estimator) "
        "with the same seed.",
        explanation="A checkpoint runs no code, so it cannot hold your estimator. The same call of "
        "`fg.train` gives it back.",
    )
    NOT_A_FACTORY = Wording(
        REFUSAL,
        "model is a {kind} that is built already, but each fold needs a new one. Pass a function "
        "that builds it: model=lambda inputs, outputs: {kind}(...). To train a surrogate of ours "
        "further, pass it as start=.",
        explanation="`model=` takes a function of the numbers of inputs and outputs, and not a "
        "module, which may have seen the runs.",
    )
    BAD_FACTORY = Wording(
        REFUSAL,
        "The call factory({inputs}, {outputs}) {fault}. Given the numbers of inputs and outputs, "
        "it must build a torch module that maps (rows, {inputs}) to (rows, {outputs}). A "
        "categorical input counts once for each label.",
        explanation="The function in `model=` failed, or its module did. Mend the cause that is "
        "named.",
    )
    SHARED_WEIGHTS = Wording(
        REFUSAL,
        "Two calls of your factory gave modules that share weights, so one fold would learn from "
        "the runs that judge another. Build every layer inside the factory. For a part that was "
        "trained on other runs, return a copy.deepcopy of it, or freeze it.",
        explanation="Each fold needs a module with weights of its own.",
    )
    HOLDS_SURROGATE = Wording(
        REFUSAL,
        "Your module holds a surrogate of ours, whose record of seen runs would be lost. To train "
        "that one further, use fg.train(runs, start=surrogate).",
        explanation="A surrogate inside your module may have seen the runs. `start=` keeps track "
        "of them.",
    )
    RANDOM_MODULE = Wording(
        REFUSAL,
        "Two modules from your factory give different values with the same state_dict, in "
        "evaluation mode. Keep random tensors in buffers (register_buffer), and give a functional "
        "dropout training=self.training.",
        explanation="Your module must be a fixed function that its `state_dict` decides, or it "
        "could be neither analysed nor loaded again.",
    )
    FACTORY_NEEDED = Wording(
        REFUSAL,
        "{place} holds the weights of your own module, but a checkpoint runs no code. Pass the "
        'function that builds it, which was called "{factory}": <<--model FILE.py:NAME|'
        "fg.load_surrogate(path, model=factory)>>.",
        explanation="A checkpoint holds your module's weights and not its code. Pass the same "
        "factory as `model=` or `--model`.",
    )
    FACTORY_UNUSED = Wording(
        REFUSAL,
        "{place} holds a surrogate of the architecture {architecture}, and no module of yours. "
        "Leave out {--model}.",
        explanation="`model=` only serves to load a module that you trained with it.",
    )
    WRONG_FACTORY = Wording(
        REFUSAL,
        "This factory does not build the module that was trained: {difference}. Pass the one that "
        "was used, as it was then.",
        explanation="The module's layers, or the function that they compute, differ from those of "
        "the fit.",
    )
    HOOKS_NEED_NETWORK = Wording(
        REFUSAL,
        "{hooks:names} would see nothing of a fit of the architecture {architecture}, since only "
        'networks are trained by Lightning. Pass your module, or model={{"architecture": "mlp"}}. '
        "log_dir= shows any fit in TensorBoard.",
        explanation="Callbacks and loggers serve a network that is the whole surrogate.",
    )
    CALLBACKS_COPIED = Wording(
        NOTE,
        "Each network of this fit gets a copy of your callbacks, and yours stay as they are. To "
        "keep hold of them, pass a function that makes them: callbacks=lambda fold: [...].",
        explanation="A callback that went from fold to fold would carry what it learned from one "
        "fold's runs to the model that they are to judge.",
    )
    OLD_RUNS_ABSENT = Wording(
        NOTE,
        "{runs:,} runs that the earlier surrogate saw are not among these. If you have them, and "
        "the simulator is the same, pass the old runs and the new together for a better fit.",
        explanation="A checkpoint does not give its runs back, so a fit that goes on from it "
        "learns less than one that has the old runs too.",
    )
    CANNOT_START = Wording(
        REFUSAL,
        "This fit cannot go on from that surrogate: {reason}. To begin afresh, leave out "
        "{--start}.",
        explanation="`start=` needs an unchanged surrogate of ours, runs with the same inputs and "
        "outputs, and a way to tell which of them it has seen.",
    )
    GPU_UNUSABLE = Wording(
        WARNING,
        "The CPU is used, as {device} fails ({error}).",
        explanation="A GPU is listed but fails a trial, so the CPU is used. "
        "`floodgate check-device` shows the error.",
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
        explanation="Your torch module runs neither on the GPU nor on the CPU. Mend the cause that "
        "is named.",
    )
    DEVICE_FULL = Wording(
        REFUSAL,
        "{full} is out of memory ({error}). Free some, or use {device:option}.",
        explanation="The GPU has no room for a fit, or for even one run of an analysis. Free some, "
        "or use `--device cpu`.",
    )
