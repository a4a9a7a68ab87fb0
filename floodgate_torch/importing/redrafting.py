"""Setting declared distributions aside, so that the runs' own are drafted."""

from dataclasses import replace

from floodgate_torch.importing.finding_inputs import FoundInputs
from floodgate_torch.inputs.joint import fixed_inputs, inputs_from_stored
from floodgate_torch.options.runs import ImportSettings

_REDRAFTED = ("correlation", "joint", "mixtures", "sampler", "draft")


def to_be_redrafted(
    found: FoundInputs, settings: ImportSettings
) -> tuple[FoundInputs, ImportSettings]:
    """The same inputs with no distributions, and settings that keep the declared ones as inputs."""
    inputs = found.law
    fixed = fixed_inputs(inputs)
    varying = [name for name in inputs.names if name not in fixed]
    stored = inputs.to_dict()
    for name, distribution in zip(inputs.names, inputs.marginals, strict=True):
        if distribution.labels:
            stored["inputs"][name] = {"dist": "categorical", "labels": distribution.labels}
        elif name not in fixed:
            stored["inputs"][name] = {"dist": "observed"}
    sections = {key: section for key, section in stored.items() if key not in _REDRAFTED}
    keep = [*settings.keep, *(name for name in varying if name not in found.undeclared)]
    return (
        replace(found, law=inputs_from_stored(sections), undeclared=varying),
        settings.model_copy(update={"keep": keep}),
    )
