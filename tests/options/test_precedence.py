import inspect
import re
from itertools import product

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
ANALYSIS = SECTIONS["analysis"].declared()
TABLE = SECTIONS["import"].declared(but=["train_only"])


@pytest.mark.parametrize(("options", "command"), [(ANALYSIS, "analyze"), (TABLE, "import")])
def test_a_declaration_gives_the_flag_with_its_help(options, command):
    for (name, field), parent in product(options.items(), (command, "study")):
        (flag,) = (flag for flag in COMMANDS[parent].params if flag_name(name) in flag.opts)
        assert flag.help == field.description or name in ("outputs", "drop_failed")


def defaults_of(function, other_arguments):
    parameters = inspect.signature(function).parameters
    return {name: parameters[name].default for name in parameters.keys() - other_arguments.split()}


def test_analyze_has_exactly_the_declared_options_with_their_defaults():
    others = "surrogate runs device state_file resume distributed progress watch"
    assert defaults_of(fg.analyze, others) == {name: ANALYSIS[name].default for name in ANALYSIS}


def test_study_has_exactly_the_declared_options_and_leaves_their_defaults_to_the_config():
    others = "data inputs out model extra_runs config device overwrite progress"
    assert defaults_of(fg.study, others) == dict.fromkeys(TABLE | ANALYSIS)


@pytest.mark.parametrize("function", [fg.study, fg.analyze])
def test_the_docstring_explains_every_argument(function):
    entries = re.findall(r"^    ([\w, ]+): ", inspect.getdoc(function), re.MULTILINE)
    assert set(inspect.signature(function).parameters) <= set(", ".join(entries).split(", "))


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
    request = StudyRequest.checked({"sheet": "b"}, {"alpha": 0.2}, config)
    chosen = request.analysis
    assert (chosen.alpha, chosen.index, chosen.method) == (0.2, "first", "anchored")
    assert (request.reading.sheet, request.reading.decimal) == ("b", ",")
