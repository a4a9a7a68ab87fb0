import inspect

import pandas as pd
import pytest
import typer

import floodgate_torch as fg
from floodgate_torch.basics.command_line import flag_name
from floodgate_torch.cli.app import app
from floodgate_torch.options.config import SECTIONS
from floodgate_torch.studies.request import StudyRequest
from tests.cases import cube

COMMANDS = typer.main.get_command(app).commands


@pytest.mark.parametrize(
    ("section", "function", "command"),
    [("analysis", fg.analyze, "analyze"), ("import", fg.study, "import")],
)
def test_one_declaration_gives_the_keyword_and_the_flag_with_its_help(section, function, command):
    for name, field in SECTIONS[section].declared(but=["train_only"]).items():
        assert name in inspect.signature(function).parameters
        assert f"{name}: {field.description[:20]}" in function.__doc__
        for own in (command, "study"):
            (flag,) = (each for each in COMMANDS[own].params if flag_name(name) in each.opts)
            assert flag.help == field.description or name in ("outputs", "drop_failed")


@pytest.mark.parametrize("section", ["training", "analysis", "import"])
def test_an_argument_beats_the_outputs_of_a_config(section):
    x = cube(2).sample(40)
    frame = pd.DataFrame(x, columns=["x1", "x2"]).assign(y=x[:, 0], z=x[:, 1])
    config = {
        "model": {"architecture": "polynomial"},
        "split": {"folds": 3},
        section: {"outputs": ["y"]},
    }
    options = {"inputs": cube(2), "config": config, "progress": False, "anchor_points": 1024}
    assert fg.study(frame, outputs=["z"], ignore="y", **options).outputs == ("z",)
    assert fg.study(frame, ignore="z", **options).outputs == ("y",)


def test_an_argument_beats_the_config_which_beats_the_default():
    config = {
        "analysis": {"alpha": 0.1, "index": "first"},
        "import": {"sheet": "a", "decimal": ","},
    }
    request = StudyRequest.checked({"sheet": "b"}, {"alpha": 0.2}, config, None)
    chosen = request.analysis
    assert (chosen.alpha, chosen.index, chosen.method) == (0.2, "first", "anchored")
    assert (request.reading.sheet, request.reading.decimal) == ("b", ",")
