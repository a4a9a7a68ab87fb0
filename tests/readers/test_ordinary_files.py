"""Files as people have them: joined, compressed, with odd headers, or straight from other tools."""

import gzip
import io
import tarfile
from decimal import Decimal
from itertools import product
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import floodgate_torch as fg
from tests.cases import UNIT, refuses, told
from tests.importing.tables import INPUTS, NAMES, TABLE, assert_same, imported, text

FRAME = pd.DataFrame(TABLE, columns=NAMES)
SERIES = TABLE[:, 2:] * [1, 2, 3]
OTHERS = Path(__file__).parent / "saved_by_others"
pytestmark = pytest.mark.usefixtures("here")


def saved(content, name="runs.csv"):
    Path(name).write_text(content)
    return name


def drafted(*files, **options):
    return imported(*files, **{"inputs": None, "drafting": True} | options)


both_ways = pytest.mark.parametrize("read", [imported, drafted])


@both_ways
@pytest.mark.parametrize(
    ("keys", "first", "second"),
    [
        ([f"ens{j:03d}" for j in range(40)], "member", "Member"),
        (np.arange(40) * 7 + 1, "run", "run_number"),
        (np.arange(40), "", ""),
    ],
)
def test_files_are_joined_on_their_identifier(read, keys, first, second):
    frame = FRAME.set_axis(keys)
    design = saved(frame[NAMES[:2]].to_csv(index_label=first), "x.csv")
    results = frame[["stress"]].sample(frac=1, random_state=0).to_csv(index_label=second)
    runs = read(design, saved(results, "y.csv"))
    assert_same(runs)
    assert told(runs, "joined")


def design_and_results(rows, shift=0, label="run"):
    design = saved(FRAME[NAMES[:2]].to_csv(index_label=label), "x.csv")
    results = FRAME.loc[rows, ["stress"]].set_axis(np.add(rows, shift))
    return design, saved(results.to_csv(index_label=label), "y.csv")


def test_a_run_with_no_result_has_failed():
    files = design_and_results([j for j in range(40) if j not in (3, 17)])
    with refuses('2 of 40 runs have no value(.|\n)*no row for "3", "17"'):
        imported(*files)
    y = imported(*files, drop_failed=True).read()[1][:, 0]
    np.testing.assert_array_equal(y, np.where(np.isin(range(40), (3, 17)), np.nan, TABLE[:, 2]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((range(40), 1), 'has the "run" "40", which x.csv lacks'),
        (([*range(39), 5], 0), '"run" is 5 in line 7 and in line 41'),
        ((range(39), 0, ""), "has 39 rows, but"),
    ],
    ids=["counted from 1", "twice", "only the rows' own numbers"],
)
def test_identifiers_that_do_not_pair_up_are_refused(arguments, message):
    with refuses(message):
        imported(*design_and_results(*arguments))


def two_levels(upper, lower):
    columns = pd.MultiIndex.from_arrays([upper, lower])
    return pd.DataFrame(np.hstack([TABLE[:, :2], SERIES]), columns=columns)


@both_ways
@pytest.mark.parametrize("lower", [[0, 0, 0, 1, 2], ["", "", 0, 1, 2]])
@pytest.mark.parametrize("form", ["csv", "csv with an index", "xlsx", "frame"])
def test_a_name_over_positions_is_a_series(read, lower, form):
    frame = two_levels([*NAMES, "stress", "stress"], lower)
    if form == "xlsx":
        frame.to_excel("runs.xlsx")
        Path("runs.xlsx").rename("runs.csv")
    elif form != "frame":
        frame.rename_axis("run").to_csv("runs.csv", index=form != "csv")
    runs = (
        fg.Runs.from_frame(frame, INPUTS)
        if form == "frame"
        else read("runs.csv", outputs=["stress"])
    )
    assert (runs.inputs.names, runs.outputs) == (INPUTS.names, ("stress_0", "stress_1", "stress_2"))
    np.testing.assert_allclose(runs.read()[1], SERIES, rtol=1e-12)


@both_ways
@pytest.mark.parametrize(
    "content",
    [
        "inputs,inputs,outputs\n" + text(),
        text().replace("\n", "\n-,-,-\n", 1),
        text().replace("\n", "\n[-],m,kPa\n", 1),
        "# " + text(" "),
        text().replace("\n", ",\n").replace("stress,", "stress,remarks"),
    ],
    ids=["groups", "dashes", "units", "comment", "empty column"],
)
def test_more_lines_or_columns_in_the_header_change_nothing(read, content):
    runs = read(saved(content), **({"outputs": ["stress"]} if read is drafted else {}))
    assert runs.inputs.names == INPUTS.names
    assert_same(runs)


def test_a_row_of_units_is_no_header_when_no_name_is_known():
    design = saved(FRAME[NAMES[:2]].to_csv(index=False).replace("\n", "\nkN,m\n", 1), "x.csv")
    assert (
        drafted(design, saved(FRAME.stress.to_csv(index=False), "y.csv")).inputs.names
        == INPUTS.names
    )


def test_a_comment_may_name_only_the_inputs():
    assert_same(
        imported(saved("# größe load\n" + text(" ", names=[], rows=TABLE[:, [1, 0, 2]]))), ("y",)
    )


def test_outputs_of_one_name_are_told_apart():
    runs = imported(saved(text(names=[*NAMES, "stress"], rows=np.c_[TABLE, 2 * TABLE[:, 2]])))
    assert runs.outputs == ("stress_1", "stress_2")
    np.testing.assert_allclose(runs.read()[1], SERIES[:, :2])


@pytest.mark.parametrize(
    "fixed",
    [
        9.81,
        {"dist": "uniform", "low": 9.81, "high": 9.81},
        {"dist": "normal", "mean": 9.81, "sd": 0},
    ],
)
def test_a_fixed_parameter_is_set_aside_with_or_without_its_column(fixed):
    inputs = fg.Inputs.from_dict({"load": UNIT, "g": fixed, "größe": UNIT})
    for number, frame in enumerate([FRAME, FRAME.assign(g=9.81)]):
        runs = imported(saved(frame.to_csv(index=False)), inputs=inputs, out=f"{number}.h5")
        assert_same(runs)
        assert told(runs, "set_aside", role="constant", names=["g"])
    with refuses('"g" is 1.62, which its distribution'):
        imported(saved(FRAME.assign(g=1.62).to_csv(index=False)), inputs=inputs)


WRITERS = {
    **{
        ending: lambda ending=ending: (
            FRAME.to_csv(f"runs.{ending}"),
            Path(f"runs.{ending}").rename("runs"),
        )
        for ending in ("csv.gz", "csv.bz2", "csv.xz", "zip")
    },
    "feather": lambda: FRAME.to_feather("runs"),
    "hdf": lambda: FRAME.to_hdf("runs", key="runs"),
    "decimals": lambda: FRAME.map(lambda value: Decimal(repr(value))).to_parquet("runs"),
    **{
        orient: lambda orient=orient: FRAME.to_json("runs", orient=orient)
        for orient in ("columns", "records", "split", "index")
    },
    "lines": lambda: FRAME.to_json("runs", orient="records", lines=True),
    **{
        form: lambda form=form: FRAME.rename_axis("run").to_xarray().to_netcdf("runs", format=form)
        for form in ("NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT")
    },
}


#: For these, declared inputs choose among arrays. The others are one table either way.
OF_ARRAYS = ["hdf", "NETCDF4", "NETCDF3_CLASSIC"]


@pytest.mark.parametrize(
    ("read", "name"), [*product([drafted], WRITERS), *product([imported], [*OF_ARRAYS, "records"])]
)
def test_what_pandas_and_xarray_write_needs_no_flag_but_the_outputs(read, name):
    WRITERS[name]()
    runs = read("runs", outputs=["stress"])
    assert runs.inputs.names == INPUTS.names
    assert_same(runs)


@both_ways
@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("stacked", [False, True])
def test_a_dataset_gives_its_series_and_its_names(read, form, stacked):
    inputs = {name: ("run", TABLE[:, j]) for j, name in enumerate(NAMES[:2])}
    coordinates = {"time": [0.0, 0.5, 1.0]}
    if stacked:
        inputs, coordinates["name"] = {"theta": (("name", "run"), TABLE[:, :2].T)}, NAMES[:2]
    dataset = xr.Dataset(inputs | {"flow": (("time", "run"), SERIES.T)}, coordinates)
    dataset.to_netcdf("runs.nc", format=form)
    for runs in (read("runs.nc", outputs=["flow"]), fg.Runs.from_frame(dataset, INPUTS)):
        assert runs.inputs.names == INPUTS.names
        np.testing.assert_array_equal(np.hstack(runs.read()), np.c_[TABLE[:, :2], SERIES])


@pytest.mark.parametrize("path", sorted(OTHERS.glob("[ro]*-*")), ids=lambda path: path.name)
def test_what_r_and_octave_wrote_needs_no_flag_but_the_outputs(path):
    Path("runs").write_bytes(path.read_bytes())
    runs, truth = drafted("runs", outputs=["stress"]), pd.read_csv(OTHERS / "runs.csv")
    truth["soil"] = truth.soil == "sand"
    names = ["load", "size"] if "matrix" in path.name or ".nc" in path.name else list(truth)[:4]
    assert sorted(runs.inputs.names) == sorted(names)
    expected = truth[[*runs.inputs.names, "stress"]].astype(float)
    np.testing.assert_allclose(np.hstack(runs.read()), expected, rtol=1e-12)


@both_ways
def test_dakotas_layout_is_read_once_and_by_name(read):
    with h5py.File("runs.h5", "w") as file:
        for owner in ("interfaces/NO_ID/NO_MODEL_ID", "models/simulation/NO_MODEL_ID"):
            parts = {"variables/continuous": slice(2), "responses/functions": slice(2, 3)}
            for name, columns in parts.items():
                names = file.create_dataset(
                    f"_scales/{owner}/{name}_descriptors", data=NAMES[columns]
                )
                names.make_scale("descriptors")
                file.create_dataset(f"{owner}/{name}", data=TABLE[:, columns]).dims[1].attach_scale(
                    names
                )
            file[f"{owner}/metadata/active_set_vector"] = np.ones((40, 1))
    runs = read("runs.h5")
    assert runs.inputs.names == INPUTS.names
    assert_same(runs)


def test_a_design_with_bookkeeping_beside_one_file_for_each_output():
    wet = np.arange(40) % 3 == 0
    design = FRAME[NAMES[:2]].assign(wet=wet, scenario=range(100, 140), policy="None", model="lake")
    design.to_csv("experiments.csv")
    np.savetxt("max_P.csv", TABLE[:, 2])
    np.savetxt("level.csv", SERIES, delimiter=",")
    runs = drafted("experiments.csv", "max_P.csv", "level.csv")
    assert runs.inputs.names == (*INPUTS.names, "wet")
    assert runs.outputs == ("max_P", "level1", "level2", "level3")
    np.testing.assert_allclose(
        np.hstack(runs.read()), np.c_[TABLE[:, :2], wet, TABLE[:, 2], SERIES]
    )


def test_compressed_files_that_are_cut_endless_or_archives_are_refused():
    Path("cut").write_bytes(gzip.compress(text().encode())[:-30])
    Path("endless").write_bytes(gzip.compress(b"1,1,1\n" * 2**24, 6))
    with tarfile.open("archive", "w:gz") as archive:
        archive.addfile(tarfile.TarInfo("runs.csv"), io.BytesIO())
    for name, message in {"cut": "truncated", "endless": "200 times", "archive": "Unpack"}.items():
        with refuses(message):
            imported(name)


def test_names_that_pandas_pickled_are_never_loaded():
    FRAME.to_hdf("table.h5", key="runs", format="table")
    with refuses("pickles"):
        imported("table.h5")


def test_text_of_one_name_that_is_no_key_does_not_join():
    design = FRAME[NAMES[:2]].assign(file=[f"in{j}.txt" for j in range(40)]).to_csv(index=False)
    results = FRAME[["stress"]].assign(file=[f"out{j}.txt" for j in range(40)]).to_csv(index=False)
    assert_same(imported(saved(design, "x.csv"), saved(results, "y.csv")))
