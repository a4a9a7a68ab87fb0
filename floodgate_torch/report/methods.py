"""Write a methods paragraph from what the result says was done."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.report.caveats import allowance, analysed_apart, warnings_in_words
from floodgate_torch.report.sentences import at_most
from floodgate_torch.report.wording import (
    confidence,
    index_kinds,
    label_of,
    listed,
    paragraph,
    percent,
    stored_inputs,
    typeset,
    unit_of,
)
from floodgate_torch.results.answers import Under
from floodgate_torch.results.arrays import maps
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import main_series, simulated_outputs

#: These stand for the citations, which LaTeX writes differently.
FLOODGATE_PAPER = "(Aufiero and Janson, 2022)"
DISTRIBUTION_PAPER = "(Gamboa, Klein and Lagnoux, 2018)"
_MOST_NAMED = 12
_MOST_VALUES = 8
_INDICES = {
    ("total",): "total Sobol' indices",
    ("first",): "first-order Sobol' indices",
    ("total", "first"): "total and first-order Sobol' indices",
    ("shapley",): "Shapley effects",
    ("interaction",): "total interaction indices",
    ("distribution",): f"first-order Cramér–von Mises indices {DISTRIBUTION_PAPER}",
}
_DESIGNS = {
    "independent": "taken as independent random draws",
    "latin_hypercube": "in a Latin hypercube design",
    "sobol": "at scrambled Sobol' points",
    "saltelli": "in a Saltelli design",
    "replicated": "with repeats at the same points",
    "walks": "in random walks",
    "chain": "at draws from a Markov chain",
}
_FAMILIES = {
    "gp": "Gaussian processes",
    "bent_gp": "Gaussian processes",
    "ridge": "Gaussian processes with learned directions",
    "product": "products of univariate functions",
    "polynomial": "sparse polynomials",
    "network": "neural networks",
    "module": "neural networks of a custom architecture",
    "earlier": "an earlier surrogate",
    "correction": "a fit of the earlier one's errors",
    "afresh": "a new fit",
}
_CORRECTS = (
    "It corrects the indices of a surrogate by its errors on runs that it was not fitted to, and "
    "so gives confidence intervals for the indices of the simulator itself."
)
_METHODS = {
    "anchored": f"the floodgate method {{source}}, as implemented in {{tool}}. {_CORRECTS} The "
    "surrogate's own variances were computed by quasi-Monte Carlo integration, and the intervals "
    "were widened by the software's heuristic margins for finite samples.",
    "classic": f"the floodgate method {{source}}, as implemented in {{tool}}. {_CORRECTS}",
    "panin": "Panin's bound on the error of a surrogate's indices {source}, in {tool}.",
    "plugin": "a surrogate's own indices {source}, from {tool}. Their intervals do not cover "
    "the indices of the simulator.",
    "pick_freeze": "Jansen's pick-freeze estimator with no surrogate {source}, in {tool}.",
}
_DISTRIBUTIONS = {
    "loguniform": "log-uniform",
    "truncnormal": "truncated normal",
    "integer": "uniform on the integers",
    "empirical": "as in a sample of values",
    "tabulated": "given by its quantiles",
    "observed": "as recorded",
    **{name: name.capitalize() for name in ("pareto", "weibull", "gumbel")},
}
_PARAMETERS = {
    "sd": "standard deviation",
    "loc": "location",
    "low": "lower limit",
    "high": "upper limit",
    "mu": "log-scale mean",
    "sigma": "log-scale standard deviation",
    "clip": "clipping at",
    "args": "parameters",
    "kwds": "parameters",
}
#: These parameters are in the units of the input.
_IN_UNITS = ("mean", "sd", "loc", "scale", "low", "high", "mode", "value", "values", "clip")


def methods_paragraph(result: ResultRecord) -> str:
    tool = paragraph("floodgate-torch", result.provenance.get("floodgate_torch", ""))
    return paragraph(
        *_runs(result),
        *_maps(result),
        *_distributions(result),
        *_groups_and_ranges(result),
        f"We used {_METHODS[result.method].format(source=FLOODGATE_PAPER, tool=tool)}",
        *_surrogate(result),
        *_single_inputs(result),
        *_further_questions(result),
        *_limits(result),
    )


def distribution_in_words(spec: dict[str, Any], unit: str = "") -> str:
    """Describe one entry of a file of inputs.

    >>> spec = {"dist": "truncnormal", "mean": 2, "sd": 0.5, "low": 0, "high": 3e11}
    >>> distribution_in_words(spec, "m")
    'truncated normal from 0 to 3×10¹¹ m with mean 2 m and standard deviation 0.5 m'
    """
    values = {key: _value(value) for key, value in spec.items() if value not in (None, [], {})}
    kind = values.pop("dist")
    words = values.pop("name", _DISTRIBUTIONS.get(kind, kind))
    if kind in ("empirical", "tabulated"):
        values = {key: value for key, value in values.items() if key == "clip"}
    if "low" in values and "high" in values:
        words = paragraph(words, "from", values.pop("low"), "to", values.pop("high"), unit)
    parameters = " and ".join(
        paragraph(_PARAMETERS.get(key, key), value, unit if key in _IN_UNITS else "")
        for key, value in values.items()
    )
    return f"{words} with {parameters}" if parameters else words


def distribution_rows(result: ResultRecord, inputs: dict[str, Any]) -> list[list[str]]:
    """List each input's label beside its distribution in words, from a file of `inputs`."""
    return [
        [label_of(result, name), distribution_in_words(spec, unit_of(result, name))]
        for name, spec in inputs.get("inputs", {}).items()
    ]


def changes_in_words(result: ResultRecord, under: Under) -> str:
    """Describe each distribution or correlation that differs from the runs' own."""
    changes = []
    for name, changed in list(under.changes.items())[:_MOST_VALUES]:
        texts = [changed.other, changed.original]
        if name in under.inputs["inputs"]:
            specs = [inputs["inputs"][name] for inputs in (under.inputs, stored_inputs(result))]
            texts = [distribution_in_words(spec, unit_of(result, name)) for spec in specs]
        changes.append(f"for {label_of(result, name)}, {' in place of '.join(texts)}")
    if len(under.changes) > len(changes):
        changes.append(f"and {len(under.changes) - len(changes):,} more")
    return "; ".join(changes)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_value(entry)}" for key, entry in value.items())
    if isinstance(value, list):
        entries = [_value(entry) for entry in value if entry is not None]
        if len(entries) > _MOST_VALUES:
            entries[_MOST_VALUES:] = ["…"]
        return ", ".join(entries)
    return typeset(value) if isinstance(value, float) else str(value)


def _named(result: ResultRecord, names: Iterable[str]) -> str:
    return listed([label_of(result, name) for name in names], _MOST_NAMED)


def _runs(result: ResultRecord) -> Iterator[str]:
    kinds = index_kinds(result)
    indices = _INDICES.get(kinds, f"{listed(kinds)} indices")
    noun = "base points" if result.method == "pick_freeze" else "runs of the simulator"
    runs = f"{result.rows:,} {noun}"
    if apart := analysed_apart(result):
        counts = (f"{count:,} for {_named(result, outputs)}" for outputs, count in apart)
        runs += f" (but only {'; '.join(counts)})"
    design = _DESIGNS.get(result.provenance.get("design", ""), "in a blocked design")
    if result.blocks < result.rows:
        design += f" ({result.blocks:,} independent sets)"
    yield f"We estimated the {indices} of {_outputs(result)} from {runs}, {design}."
    if kinds == ("distribution",):
        yield (
            "Each is the share of the variation of the output's whole distribution, and not of its "
            "variance, that one input explains alone."
        )

    stopping = result.provenance.get("stopping", {})
    if width := stopping.get("width"):
        reached = "" if stopping["reached"] else ", which was not reached"
        yield f"Runs were added in rounds, aiming at intervals of width {width:g}{reached}."
    for name, expression in result.derived.items():
        yield f"We defined {label_of(result, name)} as {expression}."


def _outputs(result: ResultRecord) -> str:
    if series := main_series(result):
        steps = set(series.outputs)
        size = f"{len(steps):,} {'cells' if series.grid else 'steps'}"
        others = [name for name in result.outputs if name not in steps]
        return _named(result, [f"{label_of(result, series.name)} ({size})", *others])
    simulated = simulated_outputs(result)
    if len(simulated) > _MOST_NAMED:
        return f"{len(result.outputs):,} outputs"
    return _named(result, [*simulated, *result.derived])


def _maps(result: ResultRecord) -> Iterator[str]:
    """Say which cells of each map were left out, and what the others count for."""
    grids = {series.name: series.grid for series in result.series if series.grid}
    grids |= {cells.name: cells.grid for cells in result.cells}
    notes = {
        note.facts["name"]: note.facts for note in filter(Code.MAP_READ.matches, result.diagnostics)
    }
    for name in maps(result):
        facts = notes.get(name, {})
        size = ""
        if grids[name].areas:
            size = " and its area"
            if "areas" in facts:
                size = f" and its weight in the array {facts['areas']}"
            elif facts.get("latitude"):
                size += " on a sphere"
        masked = f"; {facts['masked']:,} masked cells were left out" if facts.get("masked") else ""
        yield (
            f"In the indices of all of {label_of(result, name)}, over {listed(grids[name].dims)}, "
            f"each cell counted by its variance{size}{masked}."
        )


def _distributions(result: ResultRecord) -> Iterator[str]:
    inputs = stored_inputs(result)
    specs = inputs.get("inputs")
    if not specs:
        return
    if len(specs) > _MOST_NAMED:
        kinds = Counter(spec.get("name", spec["dist"]) for spec in specs.values())
        words = listed([f"{count} {kind}" for kind, count in kinds.most_common()], len(kinds))
    else:
        words = "; ".join(map(", ".join, distribution_rows(result, inputs)))
    dependence = list(_dependence(result))
    how = "to have" if dependence else "to be independent, with"
    yield f"The {len(specs)} inputs were assumed {how} these distributions: {words}."
    yield from dependence
    if draft := inputs.get("draft"):
        drafted = draft["inputs"]
        whose = "These distributions"
        if len(drafted) < len(specs):
            whose = f"The distributions of {_named(result, drafted)}"
        allowed = "" if result.method == "pick_freeze" else ", and the intervals allow for that"
        yield f"{whose} were fitted to the runs{allowed}."


def _dependence(result: ResultRecord) -> Iterator[str]:
    inputs = stored_inputs(result)
    if correlations := inputs.get("correlation"):
        pairs = [f"{rho:g} between {_named(result, names)}" for *names, rho in correlations]
        yield f"A Gaussian copula gave correlations of {listed(pairs, _MOST_NAMED)}."
    for mixture in inputs.get("mixtures", ()):
        yield (
            f"The shares {_named(result, mixture['weights'])} had a Dirichlet distribution, and "
            f"added up to {mixture['total']:g}."
        )
    for table in inputs.get("joint", ()):
        yield f"The inputs {_named(result, table)} were drawn together, from a table of values."
    if inputs.get("sampler"):
        yield "Their dependence was given by a sampler of our own."


def _groups_and_ranges(result: ResultRecord) -> Iterator[str]:
    groups = result.settings.get("groups") or stored_inputs(result).get("groups", {})
    for name, members in groups.items():
        yield f"We treated {_named(result, members)} as one group, {label_of(result, name)}."
    if under := result.under:
        yield (
            f"The results are for other distributions: {changes_in_words(result, under)}. Each "
            "run was weighted by the ratio of the two densities, which left an effective sample "
            f"size of {under.effective_runs:,.0f}."
        )
    if within := result.within:
        ranges = [f"{label_of(result, name)} {part}" for name, part in within.ranges.items()]
        counts = f"{within.runs:,} of {within.of_runs:,} runs"
        yield f"The analysis was confined to {listed(ranges, 9)} ({counts})."


def _surrogate(result: ResultRecord) -> Iterator[str]:
    errors = [error for error in result.surrogate_error.values() if error is not None]
    if not errors or result.method == "pick_freeze":
        return
    yield _how_it_was_made(result.provenance)
    for note in filter(Code.EXTRA_RUNS.matches, result.diagnostics):
        yield f"Another {note.facts['runs']:,} runs served only to fit it."
    missed = f"{percent(errors[0])} of the output's"
    if len(errors) > 1:
        missed = f"{at_most(max(errors))} of each output's"
    yield f"Its mean squared error on runs that it was not fitted to was {missed} variance."


def _how_it_was_made(provenance: dict[str, Any]) -> str:
    surrogate = provenance.get("surrogate", {})
    kind = surrogate.get("estimator") or surrogate.get("kind", "a model")
    members = surrogate.get("members", ())
    families = list(dict.fromkeys(_FAMILIES.get(member, member) for member in members))
    what = f"was {kind}"
    if families and "estimator" not in surrogate:
        what = f"{'combined' if len(families) > 1 else 'consisted of'} {listed(families, 9)}"
    if provenance.get("folds", 1) > 1:
        return f"The surrogate {what}, cross-fitted in {provenance['folds']} folds."
    if surrogate.get("train_runs"):
        return f"The surrogate {what}, fitted to {surrogate['train_runs']:,} other runs."
    named = f" ({kind})" if kind.isidentifier() else ""
    return f"The surrogate{named} was made beforehand."


def _single_inputs(result: ResultRecord) -> Iterator[str]:
    """Say how the answers about one input at a time were made narrow."""
    # A result from before these regressions has no bands.
    if not any(effect.lower for effect in result.effects):
        return
    yield (
        "The main effect of each leading input was estimated as that of the surrogate plus a "
        "regression of the surrogate's errors on the input, with a simultaneous confidence band."
    )
    narrowed = []
    if "first" in index_kinds(result) and result.method == "anchored":
        narrowed.append("the first-order indices")
    if result.decisions:
        narrowed.append("the value of information")
    if narrowed:
        yield (
            f"Such regressions also gave the smooth intervals of {listed(narrowed)}, where the "
            "surrogate's errors would otherwise have widened them."
        )


def _further_questions(result: ResultRecord) -> Iterator[str]:
    if any(share.estimate for share in result.noise.values()):
        is_mean = result.settings.get("mean_response")
        variance = "the variance of the mean response" if is_mean else "the whole variance"
        yield f"Repeated runs measured the noise, and the indices are shares of {variance}."
    if any(map(Code.PAIRS_USED.matches, result.diagnostics)):
        yield "Pairs of runs that differed in one input were used where they narrowed an interval."
    for note in filter(Code.GUIDED_PAIRS.matches, result.diagnostics):
        yield (
            f"Upper ends were also bounded by {note.facts['pairs']:,} further runs, each of which "
            "repeated an earlier run, chosen with a known probability, with a group of inputs "
            "redrawn."
        )
    if threshold := result.settings.get("threshold"):
        which = ", by the default intervals" if result.allows_for_unseen else ""
        yield (
            f"Inputs were screened against a total index of {threshold:g}, with joint "
            f"confidence{which}."
        )
    if decision := result.decisions:
        yield (
            f"For the choice among {_named(result, decision.options)}, the same surrogate and runs "
            "bounded the expected value of partial perfect information."
        )


def _limits(result: ResultRecord) -> Iterator[str]:
    if result.allows_for_unseen:
        yield "Each answer has two intervals."
    yield allowance(result)
    yield (
        f"Each interval has a nominal confidence of {confidence(result)}, which is asymptotic and "
        "holds for that interval alone."
    )
    if warnings := warnings_in_words(result):
        yield f"The software qualified these results as follows. {warnings}"
