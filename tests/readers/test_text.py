"""Delimited text, as people and programs save it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import floodgate_torch as fg
from floodgate_torch.basics.names import frame_columns
from floodgate_torch.readers.table import Piece, ReadOptions
from floodgate_torch.readers.text import read_text
from tests.cases import UNIT, refuses, told
from tests.importing.tables import INPUTS, NAMES, TABLE, X, assert_same, imported, text

pytestmark = pytest.mark.usefixtures("here")
CLEAN = text()
FRAME = pd.DataFrame(TABLE, columns=NAMES)


def comma(value):
    return repr(value).replace(".", ",")


def saved(content, name="runs.csv"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def with_cell(cell, line=14):
    lines = CLEAN.splitlines()
    lines[line - 1] = f"{lines[line - 1].rpartition(',')[0]},{cell}"
    return "\n".join(lines)


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": text("\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "legacy": CLEAN.encode("cp1252"),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal commas": "sep=;\n" + text(";", comma),
    "quoted decimal commas": text(",", lambda v: f'"{comma(v)}"'),
    "thousands": text("\t", lambda v: f"{v:,.8f}"),
    "fortran": text(" ", lambda v: f"{v:22.14E}".replace("E", "D")),
    "aligned": text("  ", lambda v: f"{v:16.8f}"),
    "pipes": text(" | "),
    "title and comments": "Study 7, March 2026\n# load in kN\n\n" + CLEAN + "# end\n",
    "padded title": "Runs:,40,\n,,\n" + CLEAN + ",,\n,,\n",
    "header in a comment": "% made by hand\n# " + text(" "),
    "units": CLEAN.replace("stress\n", "stress\nkN,m,Pa\n"),
    "units in names": text(names=["load (kN)", "größe [m]", "stress"]),
    "empty rows": CLEAN.replace("\n", "\n\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "index": FRAME.to_csv(),
    "shuffled index": FRAME.set_axis(np.arange(40)[::-1]).to_csv(),
    "row names of R": FRAME.set_axis(range(1, 41)).to_csv(index_label=False, quoting=2),
    "spaces and case": text(names=[" LOAD ", "Größe\u00a0", "stress "]),
    "other order": text(names=NAMES[::-1], rows=TABLE[:, ::-1]),
    "joined files": text(rows=TABLE[:20]) + text(rows=TABLE[20:]),
    "true minus": CLEAN.replace("-", "\u2212"),
    "remarks": FRAME.assign(remark='said "fine",\nthen left', fixed=9.81).to_csv(index=False),
    "dakota": "%"
    + FRAME.assign(eval_id=range(1, 41), interface="NO_ID")[["eval_id", "interface", *NAMES]]
    .to_string(index=False, float_format=str)
    .lstrip(),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_as_people_save_it_gives_the_clean_result(way):
    assert_same(imported(saved(SAVED[way])))


@pytest.mark.parametrize(
    "content",
    [text(names=()), "A title\n" + text(" ", names=()), pd.DataFrame(TABLE).to_csv()],
    ids=["bare", "title", "pandas"],
)
def test_columns_with_no_header_are_taken_in_order_with_a_note(content):
    runs = imported(saved(content), outputs=["stress"])
    assert_same(runs)
    assert told(runs, "inputs_by_position")


@pytest.mark.parametrize("named", [True, False])
def test_inputs_and_outputs_may_be_in_two_files(named):
    x = saved(text(names=NAMES[:2] * named, rows=X), "x.txt")
    y = saved(text(names=NAMES[2:] * named, rows=TABLE[:, 2:]), "y.txt")
    assert_same(imported(y, x), ("stress",) if named else ("y",))


def test_files_of_whole_runs_are_stacked_and_more_can_be_appended():
    first, second = saved(text(rows=TABLE[:9]), "1.csv"), saved(text(rows=TABLE[9:25]), "2.csv")
    imported(first, second)
    last = saved(text(";", comma, NAMES[::-1], TABLE[25:, ::-1]))
    assert_same(imported(last, append=True))
    with refuses("repeat the inputs"):
        imported(last, append=True)
    assert_same(imported(last, append=True, drop_repeats=True))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_cell("12 kPa"), 'line 14: "stress" is "12 kPa"'),
        (with_cell("1_000"), "not a number"),
        (with_cell("10³"), "not a number"),
        (with_cell('"1,234"'), "decimal=','"),
        (with_cell("oops", line=2), "line 2"),
        (with_cell(""), r'1 of 40 runs have no value for "stress" \(first at line 14\)'),
        (with_cell("1,2"), "line 14: .* 4 cells"),
        (with_cell('"open'), "never closed"),
        (CLEAN[:-20], "line 41: .* 2 cells"),
        (CLEAN + "7,0.5,1\n", 'line 42: "load" is 7'),
        (text(",", comma), "the header has 3 names, but the rows have 6"),
        (text(names=["lod", "größe", "stress"]), 'no column for the input "load"'),
        (text(names=["load", "größe", "load"]), 'more than one column could be "load"'),
        (text(names=NAMES[:2], rows=X), "no column of numbers is left"),
        ("load\tgröße\tstress\n" + "1\t0\t1,234\n" * 9, "decimal mark or a thousands separator"),
        ("1,5\n2,25\n" * 9, "one number or two"),
        ("load,größe,stress\n", "no rows of numbers"),
        ("1," * 600_000, "longer than the limit"),
        (b"\x00\x01\x02" * 99, "neither text"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_what_cannot_be_read_for_sure_is_refused_and_leaves_no_file(here, content, message):
    with refuses(message):
        imported(saved(content))
    assert [path.name for path in here.iterdir()] == ["runs.csv"]


@pytest.mark.parametrize("mark", ["-999", "crashed", "#N/A", "********"])
def test_marks_of_failure_stop_the_import_or_are_kept_as_failed(mark):
    options = {"failed_values": ["-999.0", "CRASHED"]}
    with refuses("drop_failed=True"):
        imported(saved(with_cell(mark)), **options)
    y = imported("runs.csv", drop_failed=True, **options).read()[1]
    assert np.flatnonzero(np.isnan(y)).tolist() == [12]


def test_a_constant_input_is_set_aside_with_a_note():
    inputs = fg.Inputs.from_dict({"load": UNIT, "g": UNIT, "größe": UNIT})
    runs = imported(saved(FRAME.assign(g=0.5).to_csv()), inputs=inputs)
    assert_same(runs)
    assert told(runs, "set_aside", role="constant", names=["g"])


def test_labels_that_look_like_something_else_stay_labels():
    labels = ["#1", "NA", "01", "1", "sandy loam"]
    declared = {"kind": {"dist": "categorical", "labels": labels}, "load": UNIT, "größe": UNIT}
    frame = pd.concat([pd.Series(labels * 8, name="kind"), FRAME], axis=1)
    runs = imported(saved(frame.to_csv(index=False)), inputs=fg.Inputs.from_dict(declared))
    assert runs.read()[0][:, 0].tolist() == [0, 1, 2, 3, 4] * 8


def test_a_long_file_is_read_in_pieces_and_a_late_fault_has_its_line(monkeypatch):
    monkeypatch.setattr("floodgate_torch.readers.text.BLOCK_CHARACTERS", 100_000)
    rows = np.column_stack([INPUTS.sample(17_000), np.arange(17_000) ** 0.5])
    with refuses("line 17002"):
        imported(saved(text(rows=rows) + "0.5,0.5,x\n"))
    np.testing.assert_array_equal(np.hstack(imported(saved(text(rows=rows))).read()), rows)


@pytest.mark.parametrize("columns", [3, 300])
@pytest.mark.parametrize(("separator", "number"), [(",", repr), (" ", repr), (";", comma)])
def test_any_number_is_read_back_exactly(columns, separator, number):
    values = np.random.default_rng(0).integers(0, 2**64, 3600, dtype=np.uint64).view(float)
    values = np.nan_to_num(values).reshape(-1, columns)
    values[0, :3] = 0, 1.234, 5e-324
    table = read_text(Path(saved(text(separator, number, (), values))), ReadOptions())
    np.testing.assert_array_equal(np.column_stack(table.whole(10**6).columns), values)
    assert all(table.numbers.parse(number(value)) == value for value in values.ravel().tolist())


def test_files_whose_names_are_guarded_for_spreadsheets_are_stacked():
    names, inputs = ["'=a", "'-b (m)", "stress"], fg.Inputs.from_dict({"=a": UNIT, "-b": UNIT})
    first, second = (
        saved(text(names=names, rows=rows), f"{len(rows)}.csv") for rows in (TABLE[:9], TABLE[9:])
    )
    assert_same(imported(first, second, inputs=inputs))


def test_frames_and_arrays_of_a_container_are_matched_by_the_rule_for_text():
    loose = FRAME.set_axis(["LOAD (kN)", " Größe", "stress"], axis=1)
    assert_same(fg.Runs.from_arrays(loose, loose[["stress"]], INPUTS))
    np.savez("runs.npz", **loose)
    assert_same(imported("runs.npz"))
    frame = pd.DataFrame({"X3": [3.0], "x2 [rad]": [2.0], "'x1": [1.0]})
    assert frame_columns(frame, ["x1", "x2", "x3"], "input").to_numpy().tolist() == [[1, 2, 3]]
    with refuses('More than one column could be "x3"'):
        frame_columns(frame.assign(**{"x3 ": 0.0}), ["x3"], "input")


def test_a_label_with_a_part_in_brackets_is_another_label():
    inputs = fg.Inputs.from_dict({"soil": {"dist": "categorical", "labels": ["clay", "=sand"]}})
    runs = fg.Runs.from_arrays([["Clay"], ["'=sand"]], [1, 2], inputs)
    assert runs.read()[0].tolist() == [[0], [1]]
    with refuses(r'label of "soil": "clay \(wet\)"'):
        fg.Runs.from_arrays([["clay (wet)"]], [1], inputs)


@pytest.mark.parametrize(
    "odd", ["", "# a comment", "a,b,y", "0.5,0.25,NaN", "0.5,0.25,", "mean,0.5,1", "0.5,0.2,1D2"]
)
def test_the_size_of_the_blocks_changes_nothing(monkeypatch, odd):
    values = np.random.default_rng(0).random((3000, 3)) * [1, 1, 1e-20]
    lines = [",".join(map(repr, row)) for row in values.tolist()]
    lines.insert(1500, odd)
    Path("long.csv").write_bytes("\r\n".join(["a,b,y", *lines])[:-9].encode())

    def read():
        table = read_text(Path("long.csv"), ReadOptions())
        pieces = list(table.pieces(700))
        assert {len(piece.lines) for piece in pieces[:-1]} == {700}
        whole = Piece.stacked(pieces)
        return list(whole.lines), [table.numbers_of(c) for c in whole.columns], table.notes

    at_once = read()
    monkeypatch.setattr("floodgate_torch.readers.text.BLOCK_CHARACTERS", 20_000)
    np.testing.assert_equal(read(), at_once)
    assert at_once[2][0].code == "cut_last_line"


@pytest.mark.parametrize("column", [0, 1, 3])
def test_a_comment_names_the_numbers_beside_a_column_of_text(column):
    rows = [[*map(repr, row)] for row in TABLE.tolist()]
    lines = (" ".join([*row[:column], f"job_{n}", *row[column:]]) for n, row in enumerate(rows))
    Path("runs.dat").write_text("\n".join(["# " + " ".join(NAMES), *lines, ""]), "utf-8")
    assert_same(imported("runs.dat", outputs=["stress"]))


@pytest.mark.parametrize("separator", [",", " "])
def test_rows_that_stop_before_the_outputs_are_failed_runs_if_the_user_says_so(separator):
    lines = text(separator).splitlines()
    short = [1, 7, 40]
    cut = [line.rpartition(separator)[0] if n in short else line for n, line in enumerate(lines)]
    Path("runs.txt").write_text("\n".join([*cut, ""]), "utf-8")
    with refuses("line 2(.|\n)*drop_failed"):
        imported("runs.txt", outputs=["stress"])
    runs = imported("runs.txt", outputs=["stress"], drop_failed=True)
    assert_same(runs, failed=np.add(short, -1))


def test_a_quoted_cell_may_run_on_into_the_next_block(monkeypatch):
    monkeypatch.setattr("floodgate_torch.readers.text.BLOCK_CHARACTERS", 10)
    assert_same(imported(saved(SAVED["remarks"])))
