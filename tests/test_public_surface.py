"""What programs may rely on. `public_surface.json` only ever grows: add to it, never take away."""

import dataclasses
import inspect
import json

import pytest
import typer

import floodgate_torch as fg
from floodgate_torch.cli.app import app
from tests.cases import ROOT

PINNED = json.loads((ROOT / "tests/public_surface.json").read_text())


def arguments(function):
    """As in a signature, with "*" before the keyword-only ones and "=" after optional ones."""
    words = []
    for each in inspect.signature(function).parameters.values():
        if each.kind is each.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        if each.name != "self":
            stars = "**" if each.kind is each.VAR_KEYWORD else ""
            words.append(stars + each.name + "=" * (each.default is not each.empty))
    return words


def python_name(path):
    found = fg
    for part in path.split("."):
        fields = dataclasses.fields(found) if dataclasses.is_dataclass(found) else ()
        found = {field.name: None for field in fields}.get(part, getattr(found, part, KeyError))
        assert found is not KeyError, f"fg.{path} is gone"
    return found


def flags(command):
    """Each spelling of each flag, with "=" after those that may be left out."""
    parameters = typer.main.get_command(app).commands[command].params
    return [spelling + "=" * (not each.required) for each in parameters for spelling in each.opts]


def breaks(then, now):
    """Why a call that fits the arguments `then` could fail with those `now`."""

    def by_position(words):
        return [word.rstrip("=") for word in words[: (words + ["*"]).index("*")]]

    lost = [word for word in then if word != "*" and word not in now and f"{word}=" not in now]
    demanded = [word for word in now if word not in then and not word.endswith(("=", "*"))]
    moved = by_position(now)[: len(by_position(then))] != by_position(then)
    return lost + demanded + (["the order"] if moved else [])


@pytest.mark.parametrize("path", PINNED["python"])
def test_a_python_name_takes_the_arguments_that_it_took(path):
    found, then = python_name(path), PINNED["python"][path]
    if then is not None:
        assert breaks(then.split(), arguments(found)) == []


@pytest.mark.parametrize("command", PINNED["commands"])
def test_a_command_takes_the_flags_that_it_took(command):
    assert breaks(["*", *PINNED["commands"][command].split()], ["*", *flags(command)]) == []


def test_every_public_name_and_flag_is_pinned():
    assert set(fg.__all__) <= set(PINNED["python"])
    for command in typer.main.get_command(app).commands:
        assert set(flags(command)) <= set(PINNED["commands"][command].split())
    for path, then in PINNED["python"].items():
        assert then is None or set(arguments(python_name(path))) <= set(then.split()), path


def test_objects_and_results_keep_their_attributes_and_keys(study, tmp_path):
    result = fg.analyze(study.surrogate, study.runs, method="classic", threshold=0.1)
    result.save(tmp_path / "result.json")
    stored = json.loads((tmp_path / "result.json").read_text())
    found = {
        "Runs": dir(study.runs),
        "Surrogate": dir(study.surrogate),
        "Surrogate.info": study.surrogate.info,
        "simulator": dir(fg.simulator("ishigami")),
        "result.json": stored,
        **{key: stored[key][0] for key in ("intervals", "convergence")},
        **{key: stored[key]["y"] for key in ("width", "screening")},
        **{key: stored[key] for key in ("left_out", "settings", "provenance")},
    }
    for owner, names in PINNED["members"].items():
        assert set(names.split()) <= set(found[owner]), owner


@pytest.mark.parametrize(
    ("now", "reasons"),
    [
        ("a b= c= * d= e=", []),
        ("a b= *", ["d="]),
        ("b= a * d=", ["the order"]),
        ("a b * d=", ["b=", "b"]),
        ("a b= * d= e", ["e"]),
    ],
)
def test_a_dropped_moved_or_newly_required_argument_counts_as_a_break(now, reasons):
    assert breaks(["a", "b=", "*", "d="], now.split()) == reasons
