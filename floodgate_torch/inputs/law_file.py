"""A law as a YAML file that is made to be edited."""

import json
import re
import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from floodgate_torch.errors import listing
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.marginals import Marginal, marginal

_PLAIN = re.compile(r"[A-Za-z][\w.]*( [\w.]+)*", re.ASCII)
#: Words that some reader of YAML takes for a truth value or for nothing.
_RESERVED = frozenset(["true", "false", "null", "yes", "no", "on", "off", "y", "n"])
_WIDTH = 100


def law_text(inputs: Inputs, notes: Sequence[str] = ()) -> str:
    """The file, with a comment on each doubt. Its top says which columns the `notes` set aside."""
    aside = (note for note in notes if note.startswith("Set aside"))
    stored, lines = inputs.to_dict(), [*_comment(*_introduction(inputs), *aside)]
    lines += [f"format: {stored.get('format', 1)}", "inputs:"]
    for name, law in zip(inputs.names, inputs.marginals, strict=True):
        lines += _comment(*_doubts(inputs, name, law), indent="  ")
        lines.append(f"  {_flow(name)}: {_flow(law.spec)}")
    if inputs.correlation:
        lines += ["", "# Of the normal scores: a Gaussian copula.", "correlation:"]
        lines += [f"  - {_flow(triple)}" for triple in inputs.correlation]
    if inputs.has_sampler:
        lines += ["", "# The dependence is that of a sampler, in Python.", "sampler: true"]
    if inputs.groups:
        lines += ["", "groups:", *_entries(inputs.groups)]
    if inputs.draft:
        how = "To confirm one law, take its name out of inputs; to confirm all, delete the section."
        lines += ["", *_comment(how), "draft:", *_entries(stored["draft"])]
    if inputs.joint:
        lines += ["", "# Inputs that are drawn together, as one of these rows.", "joint:"]
        for table in stored["joint"]:
            first, *rest = _entries(table)
            lines += [f"  - {first.lstrip()}", *(f"  {line}" for line in rest)]
    return "\n".join(lines) + "\n"


def law_summary(inputs: Inputs, most: int = 12) -> str:
    """The first few laws, a line each."""
    lines = [f"  {name}: {law}" for name, law in zip(inputs.names, inputs.marginals, strict=True)]
    if len(lines) > most:
        kinds = Counter(law.kind for law in inputs.marginals[most - 2 :])
        lines[most - 2 :] = [f"  and {', '.join(f'{n} more {k}' for k, n in kinds.most_common())}"]
    lines += [f"  {a} with {b}: correlation {rho:.2g}" for a, b, rho in inputs.correlation[:most]]
    return "\n".join(
        ["The inputs' law, as a draft:" if inputs.draft else "The inputs' law:", *lines]
    )


def misfit_warnings(inputs: Inputs) -> list[str]:
    """What the draft could describe only by the runs' own values."""
    if not inputs.draft:
        return []
    drafted, warnings = set(inputs.draft.inputs), []
    joint = [sample for sample in inputs.joint if drafted.intersection(sample.names)]
    for sample in joint:
        warnings.append(
            f"{listing(sample.names)} depend on each other in a way that no correlation describes. "
            f'They are analysed as one group, "{sample.label}", whose values are taken from the '
            "runs; no interval is given for one of them alone. If one is a result of the others, "
            "name it in --outputs or --ignore."
        )
    grouped = {name for sample in joint for name in sample.names}
    laws = zip(inputs.names, inputs.marginals, strict=True)
    if odd := [n for n, law in laws if law.kind == "empirical" and n in drafted - grouped]:
        warnings.append(
            f"No standard law fits {listing(odd)}, so the spread of its values in the runs stands "
            "in for one. The intervals count that error, but say nothing of values beyond those."
        )
    return warnings


def _introduction(inputs: Inputs) -> list[str]:
    if not inputs.draft:
        return []
    return [
        f"A DRAFT, fitted to {inputs.draft.runs:,} independent runs. Every index depends on this "
        "law, so compare each line with the way the runs were made, and correct it.",
        "Until you confirm it, under draft: below, the intervals are widened by its error.",
    ]


def _doubts(inputs: Inputs, name: str, law: Marginal) -> Iterator[str]:
    if not inputs.draft or name not in inputs.draft.inputs:
        return
    if law.kind == "empirical":
        yield "No standard law fits. These are quantiles of the runs."
    elif law.kind == "clipped":
        yield "Values pile up at an end, as if the draws were clipped."
    elif law.kind == "discrete" and any(value % 1 for value in law.atoms):
        yield f"Only {len(law.atoms)} values occur. The indices say nothing of those between."
    shares = zip(law.labels, law.spec.get("probabilities", ()), strict=False)
    if rare := [label for label, share in shares if share * inputs.draft.runs < 1.5]:
        yield f"Only one run has {listing(rare)}. If that is a slip, correct the table."
    if rival := inputs.draft.rivals.get(name):
        yield f"{marginal(name, rival)} fits about as well. The intervals allow for either."
    for first, second, rho in inputs.draft.correlation:
        if name == second:
            yield f'Its correlation of {rho:g} with "{first}" may be chance, and is allowed for.'
    for sample in inputs.joint:
        if name in sample.names:
            others = listing(other for other in sample.names if other != name)
            yield f"Depends on {others}, and is drawn as under joint: below."


def _comment(*sentences: str, indent: str = "") -> list[str]:
    printable = ("".join(c if c.isprintable() else " " for c in text) for text in sentences)
    return [f"{indent}# {line}" for text in printable for line in textwrap.wrap(text, _WIDTH - 4)]


def _entries(section: Mapping[str, Any]) -> list[str]:
    return [f"  {_flow(key)}: {_flow(value)}" for key, value in section.items()]


def _flow(value: Any) -> str:
    """On one line, in the form that YAML 1.1 and 1.2 read alike."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_flow(key)}: {_flow(own)}" for key, own in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_flow, value)) + "]"
    if isinstance(value, float):
        return re.sub(r"^(-?\d+)e", r"\1.0e", repr(value).removesuffix(".0"))
    if isinstance(value, str) and _PLAIN.fullmatch(value) and value.lower() not in _RESERVED:
        return value
    return json.dumps(value, ensure_ascii=isinstance(value, str) and not value.isprintable())
