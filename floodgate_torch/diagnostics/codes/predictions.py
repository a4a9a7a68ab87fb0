"""The codes about using a surrogate for itself: its gradients, its error bars and its export."""

from floodgate_torch.diagnostics.diagnostic import REFUSAL, Wording

_FIT_AGAIN = "<<floodgate train --overwrite|fg.train(runs), with overwrite=True if you give out>>"


class PredictionCodes:
    """Gradients, error bars and exports."""

    NOT_TORCH = Wording(
        REFUSAL,
        "This surrogate is made of copies of {estimator}, which torch can neither differentiate "
        "nor export. Fit a built-in surrogate or a torch module instead: <<floodgate "
        "train|fg.train(runs)>>.",
        explanation="Gradients and exports need a surrogate that is written in torch. A "
        "scikit-learn estimator is not. Fit a built-in surrogate, or your own torch module.",
    )
    NO_LEFT_OUT_ERRORS = Wording(
        REFUSAL,
        "Error bars need the surrogate's errors on runs that were left out of its fit, and this "
        "one has none that describe it: {reason}. Fit it again: " + _FIT_AGAIN + ".",
        explanation="This surrogate has no record of its errors, which error bars need. A "
        "checkpoint of an earlier release or of an unfinished fit has none, and the record no "
        "longer applies once the weights have changed. Fit the surrogate again.",
    )
    FEW_LEFT_OUT_ERRORS = Wording(
        REFUSAL,
        "Error bars at alpha={alpha:g} need the errors of at least {needed:,} runs that were left "
        "out of the fit, and this surrogate has {runs:,}. Pass alpha={least:g} or more.",
        explanation="Too few runs were left out of the fit for error bars at this confidence. The "
        "errors on n runs support no `alpha` below 1 / (n + 1). Pass a larger `alpha`, or fit "
        "with more runs.",
    )
    CANNOT_EXPORT = Wording(
        REFUSAL,
        "{place} was not written, as {step} failed ({error}). A module of your own must use only "
        "torch, and must not branch on its rows or their number."
        "[[ ONNX lacks some operations, above all in float64; a .pt2 file has all.{onnx:when}]]",
        explanation="The surrogate could not be exported. Either torch could not record it as a "
        "fixed sequence of operations, or onnxruntime could not run that. Mend the cause that the "
        "message names, or export to `.pt2`.",
    )
    EXPORT_DIFFERS = Wording(
        REFUSAL,
        '{place} was not written, as its "{output}" differs from the surrogate\'s by '
        "{difference:.2g} of that output's spread. A module of your own must give each row the "
        "same outputs at every call, whatever rows come with it.",
        explanation="The exported file gave other predictions than the surrogate, and was not "
        "written. Look for random numbers in your module, or for a step that mixes the rows.",
    )
