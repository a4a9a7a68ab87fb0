"""A methods paragraph, from what the result says was done."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.report.captions import label_of, unit_of
from floodgate_torch.report.caveats import intervals_sentence, runs_apart, warnings_in_words
from floodgate_torch.report.distribution_cards import in_words
from floodgate_torch.report.phrases import confidence, joined, percent
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import main_series, simulated_outputs, with_first_order

#: Stands for the citation, which each kind of markup writes in its own way.
CITED = "(Aufiero and Janson, 2022)"
_MOST_NAMED = 12
_INDICES = {
    ("total",): "total Sobol' indices",
    ("first",): "first-order Sobol' indices",
    ("total", "first"): "total and first-order Sobol' indices",
    ("shapley",): "Shapley effects",
    ("interaction",): "total interaction indices",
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
}
_CORRECTS = (
    "It corrects the indices of a surrogate by its errors on runs that it was not fitted to, and "
    "so gives confidence intervals for the indices of the simulator itself."
)
_METHODS = {
    "anchored": f"the floodgate method {CITED}, as implemented in {{tool}}. {_CORRECTS} The "
    "surrogate's own variances were computed by quasi-Monte Carlo integration, and the intervals "
    "were widened by the software's heuristic margins for finite samples.",
    "classic": f"the floodgate method {CITED}, as implemented in {{tool}}. {_CORRECTS}",
    "panin": f"Panin's bound on the error of a surrogate's indices {CITED}, in {{tool}}.",
    "plugin": f"a surrogate's own indices {CITED}, from {{tool}}. Their intervals do not cover "
    "the indices of the simulator.",
    "pick_freeze": f"Jansen's pick-freeze estimator with no surrogate {CITED}, in {{tool}}.",
}


def methods_paragraph(result: ResultRecord) -> str:
    version = result.provenance.get("floodgate_torch", "")
    method = _METHODS[result.method].format(tool=f"floodgate-torch {version}".strip())
    parts = [*_runs(result), *_inputs(result), f"We used {method}"]
    return " ".join([*parts, *_surrogate(result), *_questions(result), *_limits(result)])


def _named(result: ResultRecord, names: Any) -> str:
    return joined([label_of(result, name) for name in names], _MOST_NAMED)


def _runs(result: ResultRecord) -> Iterator[str]:
    kinds = tuple(dict.fromkeys(each.index for each in with_first_order(result).intervals))
    outputs, series = simulated_outputs(result), main_series(result)
    subject = _named(result, [*outputs, *result.derived])
    if series:
        parts = f"{len(series.outputs):,} {'cells' if series.grid else 'steps'}"
        steps = set(series.outputs)
        others = [name for name in result.outputs if name not in steps]
        subject = _named(result, [f"{label_of(result, series.name)} ({parts})", *others])
    elif len(outputs) > _MOST_NAMED:
        subject = f"{len(result.outputs):,} outputs"
    design = _DESIGNS.get(result.provenance.get("design", ""), "in a blocked design")
    sets = f" ({result.blocks:,} independent sets)" if result.blocks < result.rows else ""
    rows = "base points" if result.method == "pick_freeze" else "runs of the simulator"
    apart = "; ".join(f"{runs:,} for {_named(result, names)}" for names, runs in runs_apart(result))
    fewer = f" (but only {apart})" if apart else ""
    yield (
        f"We estimated the {_INDICES[kinds]} of {subject} from {result.rows:,} {rows}{fewer}, "
        f"{design}{sets}."
    )
    if stopping := result.provenance.get("stopping", {}).get("width"):
        reached = "" if result.provenance["stopping"]["reached"] else ", which was not reached"
        yield f"Runs were added in rounds, towards intervals of width {stopping:g}{reached}."
    for name, expression in result.derived.items():
        yield f"We defined {label_of(result, name)} as {expression}."


def _inputs(result: ResultRecord) -> Iterator[str]:
    stored = result.provenance.get("law", {})
    if not (specs := stored.get("inputs")):
        return
    each = (
        f"{label_of(result, name)}, {in_words(spec, unit_of(result, name))}"
        for name, spec in specs.items()
    )
    kinds = Counter(spec.get("name", spec["dist"]) for spec in specs.values())
    listed = "; ".join(each)
    if len(specs) > _MOST_NAMED:
        listed = joined([f"{count} {kind}" for kind, count in kinds.most_common()], len(kinds))
    links = list(_dependence(result, stored))
    how = "were taken to have" if links else "were taken to be independent, with"
    yield f"The {len(specs)} inputs {how} these distributions: {listed}."
    yield from links
    if draft := stored.get("draft"):
        drafted = draft["inputs"]
        whose = "These" if len(drafted) == len(specs) else f"Those of {_named(result, drafted)}"
        allowed = "" if result.method == "pick_freeze" else ", and the intervals allow for that"
        yield f"{whose} were fitted to the runs{allowed}."
    for name, members in (result.settings.get("groups") or stored.get("groups", {})).items():
        yield f"We took {_named(result, members)} together, as {label_of(result, name)}."
    if within := result.within:
        ranges = joined([f"{label_of(result, n)} {part}" for n, part in within.ranges.items()], 9)
        yield f"The analysis was confined to {ranges} ({within.runs:,} of {within.of_runs:,} runs)."


def _dependence(result: ResultRecord, stored: dict[str, Any]) -> Iterator[str]:
    if triples := stored.get("correlation"):
        pairs = [f"{rho:g} between {_named(result, names)}" for *names, rho in triples]
        yield f"A Gaussian copula gave correlations of {joined(pairs, _MOST_NAMED)}."
    for mixture in stored.get("mixtures", ()):
        names, total = _named(result, mixture["weights"]), mixture["total"]
        yield f"The shares {names} had a Dirichlet distribution, and added up to {total:g}."
    for table in stored.get("joint", ()):
        yield f"The inputs {_named(result, table)} were drawn together, from a table of values."
    if stored.get("sampler"):
        yield "Their dependence was given by a sampler of our own."


def _surrogate(result: ResultRecord) -> Iterator[str]:
    errors = [error for error in result.surrogate_error.values() if error is not None]
    if not errors or result.method == "pick_freeze":
        return
    described, folds = result.provenance.get("surrogate", {}), result.provenance.get("folds", 1)
    families = [*dict.fromkeys(_FAMILIES.get(name, name) for name in described.get("members", ()))]
    kind = described.get("estimator") or described.get("kind", "a model")
    what = f"was {kind}"
    if families and "estimator" not in described:
        what = f"{'combined' if families[1:] else 'consisted of'} {joined(families, 9)}"
    if folds > 1:
        yield f"The surrogate {what}, cross-fitted in {folds} folds."
    elif trained := described.get("train_runs"):
        yield f"The surrogate {what}, fitted to {trained:,} other runs."
    else:
        named = f" ({kind})" if kind.isidentifier() else ""
        yield f"The surrogate{named} was made beforehand."
    for note in filter(Code.EXTRA_RUNS.matches, result.diagnostics):
        yield f"Another {note.facts['runs']:,} runs served only to fit it."
    worst = percent(max(errors))
    bound = "at most " if errors[1:] and not worst.startswith("under") else ""
    whose = "each output's" if errors[1:] else "the output's"
    yield f"Its mean squared error on the runs left out was {bound}{worst} of {whose} variance."


def _questions(result: ResultRecord) -> Iterator[str]:
    if any(share.estimate for share in result.noise.values()):
        mean = result.settings.get("mean_response")
        whose = "the variance of the mean response" if mean else "the whole variance"
        yield f"Repeated runs measured the noise, and the indices are shares of {whose}."
    if any(map(Code.PAIRS_USED.matches, result.diagnostics)):
        yield "Pairs of runs that differed in one input were used where they narrowed an interval."
    if threshold := result.settings.get("threshold"):
        which = ", by the wider intervals" if result.allows_for_unseen else ""
        yield (
            f"Inputs were screened against a total index of {threshold:g}, with joint "
            f"confidence{which}."
        )
    if choice := result.decisions:
        yield (
            f"For the choice among {_named(result, choice.options)}, the same surrogate and runs "
            "bounded the expected value of partial perfect information."
        )


def _limits(result: ResultRecord) -> Iterator[str]:
    if result.allows_for_unseen:
        yield "Each answer has two intervals."
    if allowance := intervals_sentence(result):
        yield allowance
    yield (
        f"Each interval has a nominal confidence of {confidence(result)}, which is asymptotic and "
        "holds for that interval alone."
    )
    if warnings := warnings_in_words(result):
        yield f"The software qualified these results as follows. {warnings}"
