from hypothesis import example, given
from hypothesis import strategies as st

from floodgate_torch.files.yaml_files import inline_yaml, read_yaml


@given(st.text(max_size=8), st.floats(allow_nan=False, allow_infinity=False))
@example("loam 🌱", 1e-7)
@example("no", 1e22)
def test_a_value_reads_back_as_it_was(tmp_path_factory, text, number):
    path = tmp_path_factory.getbasetemp() / "value.yaml"
    path.write_text(inline_yaml(value := {text: [text, number]}), "utf-8")
    assert read_yaml(path) == value
