"""`result.nc`. netCDF4 is HDF5 with dimension scales, so it needs no further library."""

import io
from typing import Any

import h5py
import numpy as np

from floodgate_torch.report.caveats import intervals_sentence, warnings_in_words
from floodgate_torch.report.pictures import MAKER
from floodgate_torch.results.arrays import variables
from floodgate_torch.results.record import ResultRecord


def attributes(result: ResultRecord) -> dict[str, Any]:
    by_itself = "Each interval holds by itself, cell by cell, and not all of them at once."
    warnings = warnings_in_words(result)
    return {
        "comment": f"{by_itself} {intervals_sentence(result)}".strip(),
        "confidence": 1 - result.alpha,
        "method": result.method,
        "runs": result.rows,
        **({"warnings": warnings} if warnings else {}),
    }


def netcdf_bytes(result: ResultRecord) -> bytes:
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", track_order=True) as file:
        file.attrs.update(attributes(result), source=MAKER)
        for name, (dims, values, described) in variables(result).items():
            kind = h5py.string_dtype() if values.dtype == object else np.float64
            own = file.create_dataset(name, data=values, dtype=kind, track_order=True)
            own.attrs.update(described)
            if [name] == list(dims):
                own.make_scale(name)
                continue
            for axis, dim in zip(own.dims, dims, strict=True):
                axis.attach_scale(file[dim])
    return buffer.getvalue()
