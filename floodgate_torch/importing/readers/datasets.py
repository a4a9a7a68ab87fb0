"""An xarray dataset in memory, as the container that its file would be."""

from typing import Any

import numpy as np

from floodgate_torch.importing.readers.stored import Container, Entry, Stored


def is_dataset(data: object) -> bool:
    return hasattr(data, "data_vars") and hasattr(data, "variables")


def dataset_container(dataset: Any) -> Container:
    """xarray has applied the CF conventions already."""
    container = {}
    for name, variable in dataset.variables.items():
        values, axes = np.asarray(variable.values), tuple(map(str, variable.dims))
        stored = Stored.of(values, axes).described(variable.attrs)
        container[str(name)] = Entry.of(stored, axes == (str(name),))
    return container
