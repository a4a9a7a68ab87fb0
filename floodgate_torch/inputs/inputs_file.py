"""The inputs in words: a YAML file that is made to be edited, a summary, and a draft's doubts."""

import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from floodgate_torch.basics.errors import quote_names
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.files.yaml_files import inline_yaml
from floodgate_torch.inputs.drafts import Draft
from floodgate_torch.inputs.joint import FORMAT, Inputs
from floodgate_torch.inputs.marginals import build_marginal
from floodgate_torch.inputs.naming import joined_name, target_name

_COMMENT_WIDTH = 96
_SUMMARY_LINES = 12

#: The sections after `inputs:`, in the order of the file, each with the comment above it.
_SECTION_COMMENTS = {
    "correlation": "Of the normal scores: a Gaussian copula.",
    "mixtures": "Dirichlet shares. Their weights count, not their lines above.",
    "sampler": "The dependence is that of a sampler, in Python.",
    "tied": "Columns that always move with an input. Its index stands for them too.",
    "groups": "",
    "labels": "",
    "units": "",
    "draft": "To confirm one, take its name out of inputs; to confirm all, delete the section.",
    "joint": "Inputs that are drawn together, as one of these rows.",
}
_LABELS_HINT = (
    "For figures and tables, add labels: {NAME: TEXT} and units: {NAME: UNIT}. "
    "Outputs may have them too."
)


def format_inputs_file(inputs: Inputs, diagnostics: Sequence[Diagnostic] = ()) -> str:
    """Write the file, with a comment on each doubt. Its top says which columns were set aside."""
    stored = inputs.to_dict()
    draft = inputs.draft
    lines = []
    if draft:
        lines += _comment(
            f"A DRAFT, fitted to {draft.runs:,} independent runs. Every index depends on these "
            "distributions, so compare each line with the way the runs were made, and correct it.",
            "Until you confirm them, under draft: below, the intervals are widened by their error.",
        )
    lines += _comment(*(note.message for note in diagnostics if Code.SET_ASIDE.matches(note)))
    lines += [f"format: {FORMAT}", "inputs:"]
    for name, spec in stored["inputs"].items():
        if draft and name in draft.inputs:
            lines += _comment(*_doubts(inputs, draft, name), indent="  ")
        lines += _entries({name: spec})
    for key, comment in _SECTION_COMMENTS.items():
        if key in stored:
            lines += ["", *_comment(comment), *_section(key, stored[key])]
        elif key == "labels" and not inputs.units:
            lines += ["", *_comment(_LABELS_HINT)]
    return "\n".join(lines) + "\n"


def _section(key: str, content: Any) -> list[str]:
    """Write a section with a line for each entry, and a joint table with one for each input."""
    if key == "sampler":
        return ["sampler: true"]
    lines = [f"{key}:"]
    if isinstance(content, Mapping):
        return lines + _entries(content)
    for entry in content:
        if key == "joint":
            first, *rest = _entries(entry)
            lines += [f"  - {first.lstrip()}", *(f"  {line}" for line in rest)]
        else:
            lines.append(f"  - {inline_yaml(entry)}")
    return lines


def _entries(section: Mapping[str, Any]) -> list[str]:
    return [f"  {inline_yaml(key)}: {inline_yaml(value)}" for key, value in section.items()]


def _comment(*paragraphs: str, indent: str = "") -> list[str]:
    """Wrap text as comments. No character of a user's name may end the comment's line."""
    lines = []
    for paragraph in paragraphs:
        printable = "".join(letter if letter.isprintable() else " " for letter in paragraph)
        lines += [f"{indent}# {line}" for line in textwrap.wrap(printable, _COMMENT_WIDTH)]
    return lines


def _doubts(inputs: Inputs, draft: Draft, name: str) -> Iterator[str]:
    """Say what a reader should check about one drafted input."""
    marginal = inputs.by_name[name]
    if marginal.kind == "empirical":
        yield "No standard distribution fits. These are quantiles of the runs."
    elif marginal.kind == "clipped":
        yield "Values pile up at an end, as if the draws were clipped."
    elif marginal.kind == "discrete" and (marginal.atoms % 1).any():
        yield f"Only {len(marginal.atoms)} values occur. The indices say nothing of those between."
    shares = zip(marginal.labels, marginal.spec.get("probabilities", ()), strict=False)
    if rare := [label for label, share in shares if share * draft.runs < 1.5]:
        yield f"Only one run has {quote_names(rare)}. If that is a slip, correct the table."
    if rival := draft.rivals.get(name):
        yield f"{build_marginal(name, rival)} fits about as well. The intervals allow for either."
    for first, second, rho in draft.correlation:
        if name == second:
            yield f'Its correlation of {rho:g} with "{first}" may be chance, and is allowed for.'
    for sample in inputs.joint:
        if name in sample.names:
            others = quote_names(other for other in sample.names if other != name)
            yield f"Depends on {others}, and is drawn as under joint: below."


def summarize_inputs(inputs: Inputs) -> str:
    """Describe the first few distributions and correlations for the terminal, a line each."""
    lines = [f"{name}: {marginal}" for name, marginal in inputs.by_name.items()]
    if len(lines) > _SUMMARY_LINES:
        kinds = Counter(marginal.kind for marginal in inputs.marginals[_SUMMARY_LINES - 2 :])
        rest = ", ".join(f"{count} more {kind}" for kind, count in kinds.most_common())
        lines[_SUMMARY_LINES - 2 :] = [f"and {rest}"]
    for first, second, rho in inputs.correlation[:_SUMMARY_LINES]:
        lines.append(f"{first} with {second}: correlation {rho:.4g}")
    for mixture in inputs.mixtures:
        lines.append(f"{mixture.label}: shares that add up to {mixture.total:g}")
    title = f"The inputs' distributions{', as a draft' if inputs.draft else ''}:"
    return "\n  ".join([title, *lines])


def draft_misfits(inputs: Inputs) -> list[Diagnostic]:
    """Report the inputs that the draft could describe only by the runs' values."""
    drafted = set(inputs.draft.inputs if inputs.draft else ())
    diagnostics = []
    for sample in inputs.joint:
        if drafted.intersection(sample.names):
            group = joined_name([target_name(name, inputs.tied) for name in sample.names])
            diagnostics.append(Code.JOINT_DRAFT(inputs=sample.names, group=group))
            drafted.difference_update(sample.names)
    empirical = [
        name
        for name, marginal in inputs.by_name.items()
        if name in drafted and marginal.kind == "empirical"
    ]
    if empirical:
        diagnostics.append(Code.EMPIRICAL_DRAFT(inputs=empirical))
    return diagnostics
