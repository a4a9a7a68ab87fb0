"""The layout of `--help`: examples, then the usual options, then the others by topic.

The manual's page of commands is made from the same tables.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

from typer.core import TyperCommand, TyperGroup


class Guide(NamedTuple):
    """What a newcomer needs to know of a command.

    Attributes:
        examples: Whole commands, the most usual first.
        usual: The flags that are listed first. Without any, all flags are listed together.
    """

    examples: list[str]
    usual: str = ""


GUIDES = {
    "study": Guide(
        [
            "floodgate study examples/beam.csv --outputs stress,deflection --out results/beam",
            "floodgate study --simulator ishigami --max-runs 100 --out results/ishigami",
        ],
        usual="--out --outputs --inputs --index --threshold",
    ),
    "next": Guide(["floodgate next results/beam --runs 50 --out next.csv"]),
    "add": Guide(["floodgate add results/beam next.csv"], usual="--drop-failed --overwrite"),
    "inputs": Guide(
        ["floodgate inputs examples/beam.csv --outputs stress,deflection --out inputs.yaml"],
        usual="--out --outputs --inputs",
    ),
    "simulate": Guide(
        [
            "floodgate simulate ishigami --runs 200 --out runs.h5",
            'floodgate simulate --command "./model {load} {width}" --inputs inputs.yaml --check',
        ],
        usual="--out --runs --command --inputs --workers --check",
    ),
    "sample": Guide(["floodgate sample --inputs inputs.yaml --runs 100 --out design.csv"]),
    "import": Guide(
        ["floodgate import examples/beam.csv --outputs stress,deflection --out beam.h5"],
        usual="--out --outputs --inputs --append",
    ),
    "train": Guide(
        ["floodgate train --data beam.h5 --out models/beam.ckpt"],
        usual="--data --out --config --outputs",
    ),
    "analyze": Guide(
        ["floodgate analyze --ckpt models/beam.ckpt --out results/analysis"],
        usual="--ckpt --data --out --index --threshold",
    ),
    "export": Guide(["floodgate export results/beam/model.ckpt --out beam.pt2"]),
    "info": Guide(["floodgate info results/beam", "floodgate info results/beam/runs.h5"]),
    "explain": Guide(["floodgate explain draft", "floodgate explain"]),
    "check-device": Guide(["floodgate check-device --device cuda"]),
}
#: A flag that is not among a command's usual ones is listed under its topic.
_TOPICS = {
    "What to ask": "--outputs --targets --group --derive --within --under --decide --minimize "
    "--mean-response --first-order --alpha",
    "Reading tables": "--ignore --keep --log --redraft --block-size --drop-repeats --train-only "
    "--sheet --decimal --encoding",
    "Reading arrays and maps": "--x --y --weights --mask --follow-links",
    "Failed runs and stops": "--failed-value --drop-failed --retry-failed --accept",
    "Running a simulator": "--simulator --command --width --max-runs --template --folder --results "
    "--at --vectorised --option --forcing --same-simulator",
    "How the runs are made": "--design --replicates --workers --timeout --scheduler",
    "The surrogate": "--model --start --extra-runs --unseen",
    "The method": "--method --margins -k --anchor-points",
}
#: In a command that reads no table and asks no question, these flags belong to other topics.
_TOPICS_IN_COMMAND = {
    "simulate": {"--outputs": "Running a simulator", "--block-size": "How the runs are made"}
}
_OTHER_OPTIONS = "Other options"
COMMAND_GROUPS = {
    "Usual commands": ["study", "next", "add", "explain"],
    "The steps of a study, one at a time": [
        "sample",
        "simulate",
        "inputs",
        "import",
        "train",
        "analyze",
    ],
    "Other commands": ["export", "info", "check-device"],
}


def grouped_parameters(command: str, parameters: Iterable[Any]) -> dict[str, list[Any]]:
    """Sort a command's arguments and flags under headings, in the order in which they are shown."""
    by_flag = {parameter.opts[0]: parameter for parameter in parameters}
    flags_under = {"Arguments": [name for name in by_flag if not name.startswith("-")]}
    if usual := GUIDES[command].usual.split():
        flags_under["Usual options"] = usual
        moved = _TOPICS_IN_COMMAND.get(command, {})
        for topic, flags in _TOPICS.items():
            flags_under[topic] = [flag for flag in flags.split() if flag not in moved]
            flags_under[topic] += [flag for flag in moved if moved[flag] == topic]
    flags_under[_OTHER_OPTIONS if usual else "Options"] = list(by_flag)
    # Each parameter is taken out at its first heading, and so is shown only once.
    groups = {
        heading: [by_flag.pop(flag) for flag in flags if flag in by_flag]
        for heading, flags in flags_under.items()
    }
    return {heading: members for heading, members in groups.items() if members}


def _write_examples(formatter: Any, examples: list[str]) -> None:
    """Write each example on one line, however long, so that it can be copied."""
    with formatter.section("Examples" if len(examples) > 1 else "Example"):
        for example in examples:
            formatter.write(f"  {example}\n")


def _help_row(parameter: Any, ctx: Any) -> tuple[str, str]:
    """Give what to type for a parameter, with no Python type in it, and what that means."""
    if parameter.param_type_name == "argument":
        return parameter.metavar or parameter.name.upper(), parameter.help
    usage, meaning = parameter.get_help_record(ctx)
    return usage, meaning + "  [may be repeated]" * parameter.multiple


class GuidedCommand(TyperCommand):
    """A command whose help follows its `Guide`."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        _write_examples(formatter, GUIDES[str(self.name)].examples)
        for heading, parameters in grouped_parameters(str(self.name), self.get_params(ctx)).items():
            with formatter.section(heading):
                formatter.write_dl([_help_row(parameter, ctx) for parameter in parameters])


class GuidedProgram(TyperGroup):
    """The program, whose help lists its commands in groups."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        _write_examples(formatter, GUIDES["study"].examples[:1])
        for heading, names in COMMAND_GROUPS.items():
            with formatter.section(heading):
                summaries = [str(self.commands[name].help).partition("\n")[0] for name in names]
                formatter.write_dl(list(zip(names, summaries, strict=True)))
        with formatter.section("Options"):
            formatter.write_dl([flag.get_help_record(ctx) for flag in self.get_params(ctx)])
