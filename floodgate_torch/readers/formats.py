"""Telling a file's format from its content, whatever it is called."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.files.compression import is_compressed, open_bytes
from floodgate_torch.inputs.categories import decode_labels
from floodgate_torch.readers import frames
from floodgate_torch.readers.arrays import array_table, container_tables
from floodgate_torch.readers.datasets import dataset_container, is_dataset
from floodgate_torch.readers.hdf5_files import open_hdf5
from floodgate_torch.readers.json_files import read_json
from floodgate_torch.readers.known_layouts import with_pandas_columns
from floodgate_torch.readers.matlab import open_matlab
from floodgate_torch.readers.netcdf_classic import open_classic
from floodgate_torch.readers.numpy_files import open_npy, open_npz
from floodgate_torch.readers.r_files import read_r
from floodgate_torch.readers.stored import Container
from floodgate_torch.readers.table import Piece, ReadOptions, Table
from floodgate_torch.readers.text import read_text
from floodgate_torch.readers.workbooks import read_workbook
from floodgate_torch.runs.file import KIND
from floodgate_torch.runs.hdf5 import reading as reading_hdf5
from floodgate_torch.runs.store import RunStore, header_of, place_of

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as .xlsx or CSV",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it first",
    b"CDF\x05": "netCDF in the CDF-5 form. Convert it with `nccopy -k nc4`",
    b"\x80\x04\x95": "a pickle, which is never loaded. Save the runs as CSV or .npz",
    b"\x80\x05\x95": "a pickle, which is never loaded. Save the runs as CSV or .npz",
    b"# Created by Octave": "in Octave's text format. Save it with `save -v7`",
}
_R = re.compile(rb"(RDX[23]\n)?X\n\0\0\0")
_JSON = re.compile(rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"')


def open_tables(source: Any, options: ReadOptions, stack: ExitStack) -> list[Table]:
    """The tables in a file, a frame or a dataset. They can be read until `stack` closes."""
    if isinstance(source, Table):
        return [source]
    if isinstance(source, RunStore):
        return [_runs_table(source)]
    if is_dataset(source):
        return container_tables(dataset_container(source), options, "The dataset")
    if not isinstance(source, Path):
        return [frames.read_frame(source, with_index=options.drafting, wanted=options.names)]
    tables = _in_file(source, options, stack)
    if len(tables) == 1:
        tables[0].file = re.sub(r"(\.[A-Za-z]\w{0,7})+$", "", source.name)
    return tables


def is_runs_file(path: Path) -> bool:
    if not h5py.is_hdf5(path):
        return False
    with reading_hdf5(path) as file:
        return str(file.attrs.get("kind")) == KIND


def _in_file(path: Path, options: ReadOptions, stack: ExitStack) -> list[Table]:
    with path.open("rb") as stream:
        head = stream.read(16)
    if head.startswith(b"\x93NUMPY"):
        return [array_table(open_npy(path, path), str(path), None)]
    if head.startswith(b"PAR1") and not head[4:].decode("latin-1").strip().isprintable():
        return [frames.read_parquet(path)]
    if head.startswith(b"ARROW1\0"):
        return [frames.read_feather(path)]
    if is_runs_file(path):
        return [_runs_table(RunStore.open(path))]
    if (arrays := _arrays(path, head, options, stack)) is not None:
        return container_tables(arrays, options, path)
    if head.startswith(b"PK\x03\x04") and not is_compressed(path):
        return [read_workbook(path, options)]
    return _streamed(path, options)


def _arrays(path: Path, head: bytes, options: ReadOptions, stack: ExitStack) -> Container | None:
    if head.startswith(b"PK\x03\x04"):
        if not zipfile.is_zipfile(path):
            raise FloodgateError(f"{path} is truncated or damaged. Copy it or make it again.")
        return open_npz(path, stack) or None
    if h5py.is_hdf5(path):
        file = stack.enter_context(reading_hdf5(path))
        arrays = open_hdf5(file, head.startswith(b"MATLAB"), options.follow_links)
        return with_pandas_columns(arrays, path)
    if head.startswith((b"CDF\x01", b"CDF\x02")):
        return open_classic(path)
    return open_matlab(path) if head.startswith(b"MATLAB 5.0") else None


def _streamed(path: Path, options: ReadOptions) -> list[Table]:
    """What is read from front to back, and so may be compressed."""
    with open_bytes(path) as stream:
        head = stream.read(512)
    for mark, reason in _REFUSED.items():
        if head.startswith(mark):
            raise FloodgateError(f"{path} is {reason}.")
    if _R.match(head):
        return read_r(path, options)
    if _JSON.match(head):
        return read_json(path, options)
    binary = head.startswith((b"\x89HDF", b"\x93NUMPY", b"CDF", b"MATLAB", b"PK\x03", b"PAR1"))
    if head[257:262] == b"ustar" or (binary and is_compressed(path)):
        raise FloodgateError(f"{path} holds files that are not text. Unpack it first.")
    return [read_text(path, options)]


def _runs_table(runs: RunStore) -> Table:
    def pieces(size: int) -> Iterator[Piece]:
        for start in range(0, len(runs), size):
            x, y = runs.read(start, start + size)
            yield Piece(
                [*decode_labels(runs.inputs, x).T, *y.T], range(start + 1, start + len(x) + 1)
            )

    names = [*runs.inputs.names, *runs.outputs]
    table = Table(place_of(runs), len(names), names, pieces, "run", rows=len(runs))
    place = {name: at for at, name in enumerate(names)}
    for each in header_of(runs).series:
        steps = {
            place[n]: at for n, at in zip(each.outputs, each.positions, strict=True) if n in place
        }
        table.series[each.name], table.axes[each.name] = [*steps], (each.axis, [*steps.values()])
        table.axis_units[each.name] = each.units, each.calendar
        table.grids |= {each.name: each.grid} if each.grid else {}
    return table
