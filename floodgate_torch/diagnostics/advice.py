"""What would narrow an output's intervals, and the words for it."""

from dataclasses import dataclass, field
from typing import Any

from floodgate_torch.basics.command_line import flag_words, format_option, shell_or_python
from floodgate_torch.basics.platforms import shell_line
from floodgate_torch.diagnostics.diagnostic import fill_template

_HALVING = "About {runs:,} more runs would make the intervals half as wide."
_ACTIONS = {
    "constant": "The output has no indices, because it does not vary in these runs, or its "
    "variance is not finite.",
    "none": "These intervals are narrow enough for any practical purpose.",
    "enough": "These runs are enough. They settle the ranking, and which inputs are negligible, "
    "unless an effect larger than the output's standard deviation lies where no run fell.",
    "unexplained": "The surrogate finds no link between the inputs and this output. Before you "
    "add runs, check that its values belong to these rows, and are more than noise or rounding.",
    "confirm": "Next, check and confirm the drafted distributions. That would narrow the "
    "intervals[[ to a width of about {width:.2g}]], with no new run.",
    "more_points": "More computing would narrow the intervals[[ to a width of about "
    "{width:.2g}]], with no new run. Repeat the <<command|call>> with",
    "better_surrogate": "More runs alone cannot make the intervals half as wide, because "
    "{share:.0%} of their width is the surrogate's error. Fit a better surrogate:",
    "next_runs": "About {runs:,} more runs[[, {pairs} of them in guided pairs,]] would [[halve "
    "the width of{halves:when}]][[somewhat narrow{narrows:when}]] [[most of {some:when}]]the "
    "intervals[[ that are undecided{screened:when}]]. To choose those runs:",
    "more_runs": _HALVING + " To draw their inputs:",
    "more_runs_alike": _HALVING + " Make them in the same way as the runs that you have.",
    "more_rounds": _HALVING + " To allow up to twice that many, repeat the command with",
}


@dataclass(frozen=True)
class Advice:
    """Advice names an action, and what to type for it: a command, a call, or options to add.

    Attributes:
        action: `next_runs`, `more_runs`, `more_rounds`, `more_points` or `better_surrogate`, which
            have a command; or `enough`, `confirm` (a draft), `more_runs_alike`, `unexplained`,
            `none` or `constant`.
    """

    action: str
    facts: dict[str, Any] = field(default_factory=dict)
    command: str = ""

    @classmethod
    def to(cls, action: str, **facts: Any) -> "Advice":
        """Advise an action, and write its command from the facts."""
        known = {name: fact for name, fact in facts.items() if fact is not None}
        return cls(action, known, _command(action, known))

    def revised(self, action: str | None = None, **facts: Any) -> "Advice":
        """Return this advice with another action or other facts. None removes a fact."""
        return Advice.to(action or self.action, **self.facts | facts)

    @property
    def text(self) -> str:
        """The advice in words, which end in the command."""
        return f"{fill_template(_ACTIONS[self.action], self.facts)} {self.command}".strip()


def _command(action: str, facts: dict[str, Any]) -> str:
    """Write what to type for an action. It is empty where there is nothing to type."""
    data = facts.get("data")
    if action == "better_surrogate":
        flags = flag_words({"data": data, "out": "better.ckpt"})
        return shell_or_python(shell_line(["floodgate", "train", *flags]), "fg.train(runs)")
    if action == "next_runs":
        folder = facts["folder"]
        flags = flag_words({"runs": facts["runs"], "out": facts["out"]})
        return shell_or_python(
            shell_line(["floodgate", "next", folder, *flags]),
            f"fg.next_runs({folder!r}, {facts['runs']})",
        )
    if action == "more_runs":
        runs = facts.get("runs")
        seed = facts.get("seed")
        flags = flag_words({"inputs": data, "runs": runs, "seed": seed, "out": "more.csv"})
        return shell_or_python(
            shell_line(["floodgate", "sample", *flags]),
            f"result.inputs.sample({runs}, seed={seed})",
        )
    return format_option(**facts.get("options", {}))
