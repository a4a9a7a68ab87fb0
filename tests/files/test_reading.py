import pytest

from floodgate_torch.files.reading import read_lines
from tests.cases import refuses

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


@pytest.mark.parametrize("name", ["Größe", "µ", "T [°C]", "€", "Δp", "流量"])
def test_a_short_file_keeps_its_names_in_any_usual_encoding(tmp_path, name):
    path = tmp_path / "runs.csv"
    for encoding in UNICODE if name in ("Δp", "流量") else [*UNICODE, "cp1252"]:
        for rows in (1, 30):
            lines = [f"{name},y", *["0.25,1.5e-3"] * rows]
            path.write_bytes("\r\n".join(lines).encode(encoding))
            assert read_lines(path) == lines, encoding


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_first_accent_may_come_late(tmp_path, encoding):
    path = tmp_path / "runs.csv"
    path.write_bytes(("1,2\n" * 30_000 + "# été").encode(encoding))
    assert read_lines(path)[-1] == "# été"


def test_a_wrong_or_unknown_encoding_is_refused(tmp_path):
    path = tmp_path / "runs.csv"
    path.write_bytes("Größe".encode("cp1252"))
    with refuses("not valid utf-8"):
        read_lines(path, "utf-8")
    with refuses("is unknown"):
        read_lines(path, "utf-9")
