"""Flags of failed runs among the columns that are left once the inputs are settled."""

from collections.abc import Sequence

from floodgate_torch.importing.evidence import Evidence
from floodgate_torch.importing.source import Source
from floodgate_torch.inputs.column_roles import Role
from floodgate_torch.options.runs import ImportSettings


def settle_failure_flags(sources: Sequence[Source], settings: ImportSettings) -> None:
    """Take such flags out of the outputs. Ask about one whose runs have values all the same.

    A column that the user named, as an output or as a mark of failure, is not questioned.
    """
    flags = [name for source in sources for name in _flags_among_outputs(source, settings)]
    if len(set(flags)) == len(sources[0].roles.outputs):
        return
    sources[0].roles.notes += Role.STATUS.set_aside(flags)
    for source in sources:
        for name in flags:
            source.roles.outputs.pop(name, None)


def _flags_among_outputs(source: Source, settings: ImportSettings) -> list[str]:
    roles = source.roles
    unnamed = {} if settings.outputs else {column: name for name, column in roles.outputs.items()}
    suspects = [column for column in (*roles.unused, *unnamed) if column.kind in ("whole", "text")]
    if not suspects:
        return []
    evidence = Evidence(
        source.tables,
        [*roles.inputs, *suspects],
        roles.inputs,
        list(roles.outputs.values()),
        settings.model_copy(update={"keep": []}),
        list(roles.outputs),
    )
    return [unnamed[flag] for flag in evidence.failure_flags() if flag in unnamed]
