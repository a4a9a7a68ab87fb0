"""Telling a file's format from its content, whatever it is called."""

import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import h5py

from floodgate_torch.errors import FloodgateError
from floodgate_torch.importing.readers import frames
from floodgate_torch.importing.readers.arrays import array_table, container_tables
from floodgate_torch.importing.readers.hdf5_files import open_hdf5
from floodgate_torch.importing.readers.matlab import open_matlab
from floodgate_torch.importing.readers.numpy_files import open_npy, open_npz
from floodgate_torch.importing.readers.table import Piece, ReadOptions, Table
from floodgate_torch.importing.readers.text import read_text
from floodgate_torch.inputs.joint import with_labels
from floodgate_torch.runs import hdf5, layout
from floodgate_torch.runs.store import RunStore

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as .xlsx or CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"CDF\x01": "classic netCDF. Convert it to netCDF4",
    b"CDF\x02": "classic netCDF. Convert it to netCDF4",
    b"\x80\x04\x95": "a pickle, which is never loaded. Save the runs as CSV or .npz",
    b"\x80\x05\x95": "a pickle, which is never loaded. Save the runs as CSV or .npz",
}


def open_tables(path: Path, options: ReadOptions, stack: ExitStack) -> list[Table]:
    """The tables in a file. They can be read until `stack` closes."""
    with path.open("rb") as stream:
        head = stream.read(16)
    for mark, reason in _REFUSED.items():
        if head.startswith(mark):
            raise FloodgateError(f"{path} is {reason}.")
    if head.startswith(b"\x93NUMPY"):
        return [array_table(open_npy(path, path), str(path), None)]
    if head.startswith(b"PAR1") and not head[4:].decode("latin-1").strip().isprintable():
        return [frames.read_parquet(path)]
    if head.startswith(b"PK\x03\x04"):
        if not zipfile.is_zipfile(path):
            raise FloodgateError(f"{path} is truncated or damaged. Copy it or make it again.")
        if arrays := open_npz(path, stack):
            return container_tables(arrays, options, path)
        return [frames.read_workbook(path, options)]
    if h5py.is_hdf5(path):
        file = stack.enter_context(hdf5.reading(path))
        if str(file.attrs.get("kind")) == layout.KIND:
            return [_runs_table(RunStore.open(path))]
        arrays = open_hdf5(file, head.startswith(b"MATLAB"), options.follow_links)
        return container_tables(arrays, options, path)
    if head.startswith(b"MATLAB 5.0"):
        return container_tables(open_matlab(path), options, path)
    return [read_text(path, options)]


def _runs_table(runs: RunStore) -> Table:
    def pieces(size: int) -> Iterator[Piece]:
        for start in range(0, len(runs), size):
            x, y = runs.read(start, start + size)
            yield Piece(
                [*with_labels(runs.inputs, x).T, *y.T], range(start + 1, start + len(x) + 1)
            )

    names = [*runs.inputs.names, *runs.outputs]
    return Table(str(runs.path), len(names), names, pieces, "run", rows=len(runs))
