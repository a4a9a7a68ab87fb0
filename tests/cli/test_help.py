"""Help shows every flag once, and its examples are commands that the program accepts."""

import re
import shlex
from itertools import chain

import pytest
import typer

from floodgate_torch.cli.app import app
from floodgate_torch.cli.help import COMMAND_GROUPS, GUIDES, grouped_parameters

COMMANDS = typer.main.get_command(app).commands


def test_the_program_lists_each_command_once():
    assert sorted(chain.from_iterable(COMMAND_GROUPS.values())) == sorted(COMMANDS)


@pytest.mark.parametrize("name", COMMANDS)
def test_help_shows_an_example_and_then_each_flag_once(floodgate, name):
    shown = floodgate(name, "--help").out
    flags = [flag.opts[0] for flag in COMMANDS[name].params if flag.opts[0].startswith("-")]
    listed = re.findall(r"^  (-[\w-]+)", shown.partition(GUIDES[name].examples[0])[2], re.MULTILINE)
    assert sorted(listed) == sorted([*flags, "-h"])
    assert listed[: len(GUIDES[name].usual.split())] == GUIDES[name].usual.split()
    assert not re.search(r"<(str|int|float|Path|list)", shown)


@pytest.mark.parametrize("name", COMMANDS)
def test_no_group_of_flags_is_long(name):
    assert max(map(len, grouped_parameters(name, COMMANDS[name].params).values())) <= 12


@pytest.mark.parametrize("name", COMMANDS)
def test_each_example_is_accepted_by_its_command(name):
    for example in GUIDES[name].examples:
        program, command, *words = shlex.split(example)
        context = COMMANDS[name].make_context(name, words)
        assert (program, command, context.args) == ("floodgate", name, [])
