"""The import rules compare siblings. This also follows imports through a package's own file."""

from graphlib import TopologicalSorter

import grimp

from tests.cases import ROOT


def test_no_module_is_on_a_circle_of_imports_even_inside_functions():
    graph = grimp.build_graph("floodgate_torch", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert "floodgate_torch.training.fit" in imports["floodgate_torch.cli.study_commands"]
    assert set(TopologicalSorter(imports).static_order()) == graph.modules


def test_each_package_has_its_tests_and_its_row_in_the_map():
    packages = {path.parent.name for path in ROOT.glob("floodgate_torch/*/__init__.py")}
    assert packages == {path.parent.name for path in ROOT.glob("tests/*/test_*.py")}
    assert all(f"| `{name}/` |" in (ROOT / "docs/code.md").read_text() for name in packages)
