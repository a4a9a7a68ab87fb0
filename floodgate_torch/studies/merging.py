"""One result from those of outputs that were analysed on different runs."""

from dataclasses import replace

from floodgate_torch.analysis.result import Result
from floodgate_torch.analysis.to_result import with_mean_over_outputs
from floodgate_torch.errors import listing
from floodgate_torch.results.record import Stage


def merged(main: Result, other: Result) -> Result:
    """`main` with the outputs of `other`, which has fewer runs."""
    names = listing(other.outputs)
    note = f"{names} often has no value, and was analysed apart, on {other.rows:,} runs."
    if main.screening:
        note += " Its verdicts hold together, but not together with the others'."
    stages = []
    for stage in main.convergence:
        share = stage.rows / main.rows
        own = min(other.convergence, key=lambda each: abs(each.rows / other.rows - share))
        stages.append(Stage(stage.rows, stage.lower + own.lower, stage.upper + own.upper))
    new_warnings = (warning for warning in other.warnings if warning not in main.warnings)
    both = replace(
        main,
        intervals=main.intervals + other.intervals,
        surrogate_error=main.surrogate_error | other.surrogate_error,
        warnings=[*main.warnings, *(f"For {names}: {warning}" for warning in new_warnings)],
        notes=[*main.notes, note],
        width=main.width | other.width,
        convergence=stages,
        screening=main.screening | other.screening,
        means=main.means + other.means,
        covariances=main.covariances + other.covariances,
        constant_outputs=main.constant_outputs + other.constant_outputs,
        series=main.series + other.series,
    )
    return with_mean_over_outputs(both)
