import pytest

from floodgate_torch.files.yaml_files import inline_yaml, read_yaml

TEXTS = ["loam 🌱", "no", "NO", "", " a", "1e3", "a: b", "#c", "~", '"\\', "\0\n\x85\u2028\ufeff"]
NUMBERS = [1e-7, 1e22, -1.5e300, 5e-324, 0.1, 3.0]


@pytest.mark.parametrize("text", TEXTS, ids=ascii)
def test_a_value_reads_back_as_it_was(tmp_path, text):
    value = {text: [text, *NUMBERS]}
    path = tmp_path / "value.yaml"
    path.write_text(inline_yaml(value), "utf-8")
    assert read_yaml(path) == value
