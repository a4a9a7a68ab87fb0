"""Flags of failed runs among the columns that are left once the inputs are settled."""

from collections.abc import Sequence

from floodgate_torch.importing.assigning import Assignment
from floodgate_torch.importing.evidence import Evidence
from floodgate_torch.importing.readers.table import Table
from floodgate_torch.inputs.column_roles import Role
from floodgate_torch.options.importing import ImportSettings


def settle_failure_flags(
    tables: Sequence[Table], roles: Assignment, settings: ImportSettings
) -> None:
    """Take such flags out of the outputs. Ask about one whose runs have values all the same.

    A column that the user named, as an output or as a mark of failure, is not questioned.
    """
    outputs = {column: name for name, column in roles.outputs.items()}
    unnamed = roles.unused if settings.outputs else [*roles.unused, *outputs]
    suspects = [column for column in unnamed if column.kind in ("whole", "text")]
    if not suspects:
        return
    evidence = Evidence(
        tables,
        [*roles.inputs, *suspects],
        roles.inputs,
        list(outputs),
        settings.model_copy(update={"keep": []}),
        list(roles.outputs),
    )
    for flag in evidence.failure_flags():
        name = outputs.get(flag)
        if name and not settings.outputs and len(roles.outputs) > 1:
            del roles.outputs[name]
            roles.notes += Role.STATUS.set_aside([name])
