"""The codes about using a surrogate for itself: its gradients, its error bars and its export."""

from floodgate_torch.diagnostics.diagnostic import REFUSAL, Wording

_FIT_AGAIN = "<<floodgate train --overwrite|fg.train(runs), with overwrite=True if you give out>>"


class PredictionCodes:
    """Gradients, error bars and exports."""

    NOT_TORCH = Wording(
        REFUSAL,
        "This surrogate is made of copies of {estimator}, which torch can neither differentiate "
        "nor export. Fit one of our families or a torch module instead: "
        "<<floodgate train|fg.train(runs)>>.",
        explanation="Gradients and exports need a surrogate that is written in torch, and a "
        "scikit-learn estimator is not. Fit one of our families, or your own torch module.",
    )
    NO_LEFT_OUT_ERRORS = Wording(
        REFUSAL,
        "Error bars need the surrogate's errors on runs that were left out of its fit, and this "
        "one has none that describe it: {reason}. Fit it again: " + _FIT_AGAIN + ".",
        explanation="Error bars come from the errors that a fit records when it ends. A checkpoint "
        "of an earlier release or of an unfinished fit has none, and they no longer apply once the "
        "weights have changed. Fit the surrogate again.",
    )
    FEW_LEFT_OUT_ERRORS = Wording(
        REFUSAL,
        "Error bars at alpha={alpha:g} need the errors of at least {needed:,} runs that were left "
        "out of the fit, and this surrogate has {runs:,}. Pass alpha={least:g} or more.",
        explanation="The errors of n runs cannot vouch for a chance of missing that is below "
        "1 / (n + 1). Pass a larger `alpha`, or fit with more runs left out.",
    )
    CANNOT_EXPORT = Wording(
        REFUSAL,
        "{place} was not written, as {step} failed ({error}). A module of your own must use only "
        "torch, and must not branch on its rows or their number."
        "[[ ONNX lacks some operations, above all in float64; a .pt2 file has all.{onnx:when}]]",
        explanation="torch could not record the surrogate as a fixed sequence of operations, or "
        "onnxruntime could not run that. Mend the cause that is named, or export to `.pt2`.",
    )
    EXPORT_DIFFERS = Wording(
        REFUSAL,
        '{place} was not written, as its "{output}" differs from the surrogate\'s by '
        "{difference:.2g} of that output's spread. A module of your own must give each row the "
        "same outputs at every call, whatever rows come with it.",
        explanation="Every export is run before it is written, and this one did not give the "
        "surrogate's predictions. Look for random numbers in your module, or for a step that "
        "mixes the rows.",
    )
