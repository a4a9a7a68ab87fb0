"""A law as a YAML file that is made to be edited."""

import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from floodgate_torch.basics.errors import quote_names
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.files.yaml_files import inline_yaml
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.marginals import Marginal, build_marginal
from floodgate_torch.inputs.tied import joined_name, target_name

_WIDTH = 100


def format_inputs_file(inputs: Inputs, diagnostics: Sequence[Diagnostic] = ()) -> str:
    """The file, with a comment on each doubt. Its top says which columns were set aside."""
    aside = (each.message for each in diagnostics if Code.SET_ASIDE.matches(each))
    stored, lines = inputs.to_dict(), [*_comment(*_introduction(inputs), *aside)]
    lines += [f"format: {stored.get('format', 1)}", "inputs:"]
    for name, law in zip(inputs.names, inputs.marginals, strict=True):
        lines += _comment(*_doubts(inputs, name, law), indent="  ")
        lines.append(f"  {inline_yaml(name)}: {inline_yaml(law.spec)}")
    if inputs.correlation:
        lines += ["", "# Of the normal scores: a Gaussian copula.", "correlation:"]
        lines += [f"  - {inline_yaml(triple)}" for triple in inputs.correlation]
    if inputs.mixtures:
        lines += [
            "",
            "# Dirichlet shares. Their weights count, not their lines above.",
            "mixtures:",
        ]
        lines += [f"  - {inline_yaml(mixture)}" for mixture in stored["mixtures"]]
    if inputs.has_sampler:
        lines += ["", "# The dependence is that of a sampler, in Python.", "sampler: true"]
    if inputs.tied:
        meaning = "Columns that always move with an input. Its index stands for them too."
        lines += ["", *_comment(meaning), "tied:", *_entries(inputs.tied)]
    if inputs.groups:
        lines += ["", "groups:", *_entries(inputs.groups)]
    if not inputs.labels and not inputs.units:
        hint = "For figures and tables, add labels: {NAME: TEXT} and units: {NAME: UNIT}."
        lines += ["", *_comment(f"{hint} Outputs may have them too.")]
    for section in filter(stored.get, ("labels", "units")):
        lines += ["", f"{section}:", *_entries(stored[section])]
    if inputs.draft:
        how = "To confirm one, take its name out of inputs; to confirm all, delete the section."
        lines += ["", *_comment(how), "draft:", *_entries(stored["draft"])]
    if inputs.joint:
        lines += ["", "# Inputs that are drawn together, as one of these rows.", "joint:"]
        for table in stored["joint"]:
            first, *rest = _entries(table)
            lines += [f"  - {first.lstrip()}", *(f"  {line}" for line in rest)]
    return "\n".join(lines) + "\n"


def summarize_inputs(inputs: Inputs, most: int = 12) -> str:
    """The first few laws, a line each."""
    lines = [f"  {name}: {law}" for name, law in zip(inputs.names, inputs.marginals, strict=True)]
    if len(lines) > most:
        kinds = Counter(law.kind for law in inputs.marginals[most - 2 :])
        lines[most - 2 :] = [f"  and {', '.join(f'{n} more {k}' for k, n in kinds.most_common())}"]
    lines += [f"  {a} with {b}: correlation {rho:.4g}" for a, b, rho in inputs.correlation[:most]]
    lines += [f"  {each.label}: shares that add up to {each.total:g}" for each in inputs.mixtures]
    return "\n".join(
        [
            "The inputs' distributions, as a draft:"
            if inputs.draft
            else "The inputs' distributions:",
            *lines,
        ]
    )


def draft_misfits(inputs: Inputs) -> list[Diagnostic]:
    """What the draft could describe only by the runs' own values."""
    drafted = set(inputs.draft.inputs if inputs.draft else ())
    joint = [sample for sample in inputs.joint if drafted.intersection(sample.names)]
    alone = drafted.difference(*(sample.names for sample in joint))
    laws = zip(inputs.names, inputs.marginals, strict=True)
    odd = [name for name, law in laws if law.kind == "empirical" and name in alone]
    groups = {joined_name([target_name(n, inputs.tied) for n in s.names]): s.names for s in joint}
    found = [Code.JOINT_DRAFT(inputs=names, group=group) for group, names in groups.items()]
    return [*found, Code.EMPIRICAL_DRAFT(inputs=odd)] if odd else found


def _introduction(inputs: Inputs) -> list[str]:
    if not inputs.draft:
        return []
    return [
        f"A DRAFT, fitted to {inputs.draft.runs:,} independent runs. Every index depends on these "
        "distributions, so compare each line with the way the runs were made, and correct it.",
        "Until you confirm them, under draft: below, the intervals are widened by their error.",
    ]


def _doubts(inputs: Inputs, name: str, law: Marginal) -> Iterator[str]:
    if not inputs.draft or name not in inputs.draft.inputs:
        return
    if law.kind == "empirical":
        yield "No standard distribution fits. These are quantiles of the runs."
    elif law.kind == "clipped":
        yield "Values pile up at an end, as if the draws were clipped."
    elif law.kind == "discrete" and any(value % 1 for value in law.atoms):
        yield f"Only {len(law.atoms)} values occur. The indices say nothing of those between."
    shares = zip(law.labels, law.spec.get("probabilities", ()), strict=False)
    if rare := [label for label, share in shares if share * inputs.draft.runs < 1.5]:
        yield f"Only one run has {quote_names(rare)}. If that is a slip, correct the table."
    if rival := inputs.draft.rivals.get(name):
        yield f"{build_marginal(name, rival)} fits about as well. The intervals allow for either."
    for first, second, rho in inputs.draft.correlation:
        if name == second:
            yield f'Its correlation of {rho:g} with "{first}" may be chance, and is allowed for.'
    for sample in inputs.joint:
        if name in sample.names:
            others = quote_names(other for other in sample.names if other != name)
            yield f"Depends on {others}, and is drawn as under joint: below."


def _comment(*sentences: str, indent: str = "") -> list[str]:
    printable = ("".join(c if c.isprintable() else " " for c in text) for text in sentences)
    return [f"{indent}# {line}" for text in printable for line in textwrap.wrap(text, _WIDTH - 4)]


def _entries(section: Mapping[str, Any]) -> list[str]:
    return [f"  {inline_yaml(key)}: {inline_yaml(value)}" for key, value in section.items()]
