"""Classic netCDF, in its 32-bit and 64-bit offset forms. netCDF4 is HDF5."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.io import netcdf_file

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.readers.conventions import decoded
from floodgate_torch.readers.stored import Container, Entry, Stored, cf_texts, kind_of

_DAMAGE = (ValueError, TypeError, LookupError, OSError, OverflowError, MemoryError)


@contextmanager
def _mapped(path: Path) -> Iterator[Any]:
    """Mapped anew for each use, so that the pages already read do not stay in memory."""
    try:
        with warnings.catch_warnings(action="ignore"), netcdf_file(path, mmap=True) as file:
            yield file
    except _DAMAGE as error:
        raise FloodgateError(f"{path} is not a whole netCDF file ({error}).") from None


def open_classic(path: Path) -> Container:
    def read(name: str, at: tuple[slice, ...]) -> NDArray[Any]:
        with _mapped(path) as file:
            return np.array(file.variables[name].data[at])

    container = {}
    with _mapped(path) as file:
        for name, variable in file.variables.items():
            shape, dtype, axes = variable.data.shape, variable.data.dtype, variable.dimensions
            stored = Stored(shape, dtype, partial(read, name), tuple(axes))
            if dtype.kind == "S" and len(shape) > 1:
                stored = stored.joined_characters()
            # SciPy takes names for Latin-1, but they are UTF-8.
            shown = name.encode("latin-1").decode("utf-8", "replace")
            attributes = {key: np.array(value) for key, value in variable._attributes.items()}
            opened = partial(decoded, stored, attributes, f'{path}, array "{shown}"', netcdf=True)
            kind, is_axis = kind_of(stored.dtype), stored.axes == (name,)
            container[shown] = Entry(
                opened, stored.shape, kind, stored.axes, is_axis, cf_texts(attributes)
            )
    return container
