"""The way into the readers: a source's format is told from its content, whatever its name."""

import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
from numpy.typing import NDArray

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.files.reading import is_compressed, open_bytes
from floodgate_torch.inputs.joint import decode_labels
from floodgate_torch.readers.array_files import open_matlab, open_npy, open_npz
from floodgate_torch.readers.array_tables import array_table, container_tables
from floodgate_torch.readers.arrays import Container
from floodgate_torch.readers.frames import read_feather, read_frame, read_parquet, read_workbook
from floodgate_torch.readers.hdf5 import open_hdf5
from floodgate_torch.readers.nested_files import read_json, read_r
from floodgate_torch.readers.netcdf import dataset_arrays, is_dataset, open_netcdf
from floodgate_torch.readers.table import Axis, ReadOptions, Table, sliced
from floodgate_torch.readers.text import read_text
from floodgate_torch.runs.file import KIND
from floodgate_torch.runs.hdf5 import reading as reading_hdf5
from floodgate_torch.runs.store import RunStore, header_of, place_of

#: What a file is that starts with these bytes, and the way out.
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as .xlsx or CSV",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it first",
    b"CDF\x05": "netCDF in the CDF-5 form. Convert it with `nccopy -k nc4`",
    b"\x80\x04\x95": "a pickle, which is never loaded. Save the runs as CSV or .npz",
    b"\x80\x05\x95": "a pickle, which is never loaded. Save the runs as CSV or .npz",
    b"# Created by Octave": "in Octave's text format. Save it with `save -v7`",
}
_ZIP = b"PK\x03\x04"
#: Formats that need random access, and so cannot be read from within a compressed file.
_BINARY = (b"\x89HDF", b"\x93NUMPY", b"CDF", b"MATLAB", _ZIP, b"PAR1")
_R = re.compile(rb"(RDX[23]\n)?X\n\0\0\0")
_JSON = re.compile(rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"')
_ENDINGS = re.compile(r"(\.[A-Za-z]\w{0,7})+$")


def open_tables(source: Any, options: ReadOptions, stack: ExitStack) -> list[Table]:
    """Open a path, a frame, a dataset or runs as tables, which can be read until `stack` closes."""
    if isinstance(source, Table):
        return [source]
    if isinstance(source, RunStore):
        return [_runs_table(source)]
    if is_dataset(source):
        return container_tables(dataset_arrays(source), options, "The dataset")
    if not isinstance(source, Path):
        return [read_frame(source, with_index=options.drafting, wanted=options.names)]
    tables = _open_file(source, options, stack)
    if len(tables) == 1:
        return [replace(tables[0], file=_ENDINGS.sub("", source.name))]
    return tables


def is_runs_file(path: Path) -> bool:
    """Tell whether a file holds runs in this package's format."""
    if not h5py.is_hdf5(path):
        return False
    with reading_hdf5(path) as file:
        return str(file.attrs.get("kind")) == KIND


def _open_file(path: Path, options: ReadOptions, stack: ExitStack) -> list[Table]:
    with path.open("rb") as stream:
        head = stream.read(16)
    if head.startswith(b"\x93NUMPY"):
        return [array_table(open_npy(path), str(path))]
    # A table of text may start with a column called PAR1, but then no control character follows.
    if re.match(rb"PAR1.*[\x00-\x08\x0e-\x1f]", head, re.DOTALL):
        return [read_parquet(path)]
    if head.startswith(b"ARROW1\0"):
        return [read_feather(path)]
    if is_runs_file(path):
        return [_runs_table(RunStore.open(path))]
    container = _open_arrays(path, head, options, stack)
    if container is not None:
        return container_tables(container, options, path)
    if head.startswith(_ZIP) and not is_compressed(path):
        return [read_workbook(path, options)]
    return _open_sequential(path, options)


def _open_arrays(
    path: Path, head: bytes, options: ReadOptions, stack: ExitStack
) -> Container | None:
    """Open a file of named arrays, or return None if it is of another kind."""
    if head.startswith(_ZIP):
        return open_npz(path, stack) or None
    if h5py.is_hdf5(path):
        return open_hdf5(path, stack, head.startswith(b"MATLAB"), options.follow_links)
    if head.startswith((b"CDF\x01", b"CDF\x02")):
        return open_netcdf(path, stack)
    if head.startswith(b"MATLAB 5.0"):
        return open_matlab(path)
    return None


def _open_sequential(path: Path, options: ReadOptions) -> list[Table]:
    """Open a file that is read from front to back, and so may be compressed."""
    with open_bytes(path) as stream:
        head = stream.read(512)
    for signature, reason in _REFUSED.items():
        if head.startswith(signature):
            raise FloodgateError(f"{path} is {reason}.")
    if _R.match(head):
        return read_r(path, options)
    if _JSON.match(head):
        return read_json(path, options)
    is_tar = head[257:262] == b"ustar"
    if is_tar or (head.startswith(_BINARY) and is_compressed(path)):
        raise FloodgateError(f"{path} holds files that are not text. Unpack it first.")
    return [read_text(path, options)]


def _runs_table(runs: RunStore) -> Table:
    """Present stored runs as a table again, with their labels, series and maps."""

    def columns(rows: slice) -> list[NDArray[Any]]:
        x, y = runs.read(rows.start, rows.stop)
        return [*decode_labels(runs.inputs, x).T, *y.T]

    names = [*runs.inputs.names, *runs.outputs]
    pieces = sliced(len(runs), columns)
    table = Table(place_of(runs), len(names), names, pieces, "run", rows=len(runs))
    column_of = {name: column for column, name in enumerate(names)}
    for series in header_of(runs).series:
        steps = zip(series.outputs, series.positions, strict=True)
        positions = {column_of[name]: position for name, position in steps if name in column_of}
        table.series[series.name] = list(positions)
        table.axes[series.name] = Axis(
            series.axis, list(positions.values()), series.units, series.calendar, series.grid
        )
    return table
