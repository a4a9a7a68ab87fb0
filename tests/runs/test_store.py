"""A runs file describes itself, and a damaged one gets one clear message."""

import json

import h5py
import numpy as np
import pytest

import floodgate_torch as fg
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.runs.store import header_of, with_header
from tests.cases import ishigami_runs, refuses


@pytest.fixture
def saved(tmp_path):
    ishigami_runs(64, block_size=8).save(tmp_path / "r.h5")
    return tmp_path / "r.h5"


def test_a_saved_file_describes_itself_and_reads_in_parts(saved):
    runs, original = fg.Runs.open(saved), ishigami_runs(64, block_size=8)
    assert (len(runs), runs.block_size, runs.outputs) == (64, 8, ("y",))
    assert runs.inputs.to_dict() == original.inputs.to_dict()
    for part, whole in zip(runs.read(10, 20), original.read(), strict=True):
        np.testing.assert_array_equal(part, whole[10:20])


def test_saving_replaces_a_file_only_when_asked(saved):
    with refuses("exists already"):
        ishigami_runs(30).save(saved)
    assert len(fg.Runs.open(saved)) == 64
    ishigami_runs(30).save(saved, overwrite=True)
    assert len(fg.Runs.open(saved)) == 30


def edited(change):
    def edit(path):
        with h5py.File(path, "r+") as file:
            change(file)

    return edit


def linked(file):
    del file["y"]
    file["y"] = h5py.ExternalLink("other.h5", "y")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.unlink(), "no such runs file"),
        (lambda path: path.write_bytes(path.read_bytes()[:3000]), "truncated or damaged"),
        (lambda path: path.write_text("a,b"), "not an HDF5 file"),
        (edited(lambda file: file.attrs.pop("kind")), "not a runs file"),
        (edited(lambda file: file.attrs.update(format=2)), "Upgrade floodgate-torch"),
        (edited(lambda file: file.attrs.update(header="{")), "damaged"),
        (edited(linked), "points at other files"),
    ],
)
def test_an_unusable_file_gets_one_clear_message(saved, damage, message):
    damage(saved)
    with refuses(message):
        fg.Runs.open(saved)


@pytest.mark.parametrize("absent", ["log", "diagnostics"])
def test_the_logged_columns_are_stored_and_an_earlier_file_has_them_in_a_note(saved, absent):
    note = Code.LOGARITHM(outputs=["y"])
    runs = with_header(fg.Runs.open(saved), logged_columns=("y",), diagnostics=(note,))
    runs.save(saved, overwrite=True)
    with h5py.File(saved, "r+") as file:
        stored = json.loads(file.attrs["header"])
        del stored[absent]
        file.attrs["header"] = json.dumps(stored)
    opened = fg.Runs.open(saved)
    assert header_of(opened).logged_columns == ("y",)
    assert opened.notes == (note.message,)
