import shlex

import pytest
from hypothesis import given
from hypothesis import strategies as st

from floodgate_torch.basics.command_line import (
    format_option,
    running_command,
    split_names,
    split_pairs,
)

NAMES = st.text("ab ,=\"'-$🌱", min_size=1, max_size=6).filter(lambda name: name == name.strip())


def value_of(text):
    words = shlex.split(text)
    return words[1] if len(words) == 2 else words[0].partition("=")[2]


@given(NAMES, st.lists(NAMES, min_size=1, max_size=3))
def test_names_come_back_from_the_flags_that_spell_them(group, names):
    with running_command():
        targets, groups = format_option(targets=names), format_option(groups={group: names})
    assert split_names(value_of(targets)) == names
    ((key, members),) = split_pairs([value_of(groups)], "--group").items()
    assert (key, split_names(members)) == (group, names)


@pytest.mark.parametrize("options", [{"k": 3, "drop_failed": True}, {"groups": {"a'b": ["c"]}}])
def test_in_python_options_are_keywords(options):
    assert eval(f"dict({format_option(**options)})") == options
