"""`fg.analyze`, which first refits a user's estimator so that no run judges a fit that saw it."""

import inspect
from functools import partial, wraps
from typing import Any

from floodgate_torch.analysis.analyze import analyze as analyze_runs
from floodgate_torch.analysis.asked import checked_question
from floodgate_torch.analysis.result import Result
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics
from floodgate_torch.files.reading import PathLike
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.problem.problem import Scope
from floodgate_torch.runs.store import RunStore, as_runs
from floodgate_torch.surrogates.surrogate import Surrogate


@wraps(analyze_runs, assigned=["__doc__"])
def analyze(surrogate: Any, runs: RunStore | PathLike, **options: Any) -> Result:
    estimator = None if options.get("unseen") else _estimator_of(surrogate)
    if estimator is None:
        return analyze_runs(surrogate, runs, **options)
    # A misspelled keyword should not cost a fit.
    inspect.signature(analyze_runs).bind(surrogate, runs, **options)
    runs = as_runs(runs)
    note = Code.REFITTED(estimator=type(estimator).__name__)
    log_diagnostics([note])
    result = analyze_runs(_refitted(estimator, runs, options), runs, **options)
    return result.with_diagnostics([*result.diagnostics, note])


def _estimator_of(surrogate: Any) -> Any:
    """Return the object with `fit` that the surrogate is, or is a method of; or else None."""
    while isinstance(surrogate, partial):
        surrogate = surrogate.func
    owner = surrogate.__self__ if inspect.ismethod(surrogate) else surrogate
    if not callable(getattr(owner, "fit", None)):
        return None
    if not hasattr(owner, "predict") or surrogate not in (owner, owner.predict):
        raise Code.CANNOT_REFIT.refusal(reason="its values do not come from a method predict")
    return owner


def _refitted(estimator: Any, runs: RunStore, options: dict[str, Any]) -> Surrogate:
    """Cross-fit copies of the estimator to the outputs that the question needs."""
    # Other surrogates should not cost the import of the learners.
    from floodgate_torch.training.fit import train

    given = {name: options.get(name) for name in AnalysisSettings.declared()}
    settings = AnalysisSettings.checked(
        {name: value for name, value in given.items() if value is not None}, "analysis"
    )
    checked_question(runs.inputs, settings)
    scope = Scope.of(runs, settings)
    asked = runs.outputs if scope.simulated is None else scope.simulated
    return train(
        runs,
        settings.seed,
        model=estimator,
        training={"outputs": list(dict.fromkeys([*asked, *scope.derived.outputs]))},
        drop_failed=settings.drop_failed,
        device=options.get("device"),
        progress=options.get("progress", False),
    )
