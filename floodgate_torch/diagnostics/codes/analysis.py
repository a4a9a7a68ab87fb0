"""The codes about the analysis."""

from floodgate_torch.diagnostics.diagnostic import NOTE, REFUSAL, STOP, WARNING, Wording

#: The messages about other distributions share these two parts.
_OUTSIDE = (
    '[[{outside:.1%} of the new distribution of "{name}" lies outside the one that the runs have, '
    "{original}. ]][[That one is only a draft, so correct it if the runs came from a wider one. "
    "{drafted:when}]]"
)
_FRESH_RUNS = (
    "Make {fresh} new runs under the new distributions, for a separate study. The old runs can "
    "help to train its surrogate. This draws the inputs:\n  {command}"
)


class AnalysisCodes:
    """The analysis."""

    SURROGATE_VARIES_OTHERWISE = Wording(
        STOP,
        "The surrogate varies differently over the runs than under the declared distributions, "
        "[[in how it responds to {targets:names}]][[overall (most of all in how it responds to "
        '"{worst}")]]. Either the distributions do not fit the runs, or the runs were selected. '
        "@CONSEQUENCE",
        explanation="The runs do not behave like random draws from the declared distributions. "
        "The surrogate varies differently over the runs than over new points from those "
        "distributions. Either a distribution is wrong, or the runs were selected, as by a "
        "calibration. Correct the distributions, or pass `--redraft` to have them drafted from "
        "the runs.",
    )
    ANALYSED_APART = Wording(
        NOTE,
        "{outputs:names} often {outputs:has/have} no value, and {outputs:was/were} analysed "
        "separately, on {runs:,} runs.[[ The verdicts of that analysis hold together, but not "
        "together with those for the other outputs.{screened:when}]]",
        explanation="An output that often has no value was analysed separately. It has its own "
        "surrogate, and uses only the runs in which it has a value, so that the other outputs "
        "keep all their runs.",
    )
    NOISY = Wording(
        WARNING,
        "The same inputs gave different outputs, so the simulator is noisy, or an input is "
        "missing. Each interval is widened to hold both the input's share of the variance and "
        "that share plus the share of the noise. Repeat the runs at 10 or more points, and the "
        "noise is measured and taken out.",
        explanation="The same inputs gave different outputs, at too few points to measure the "
        "noise. The intervals allow for the noise by being wider. Repeat the runs at 10 or more "
        "points, and best at all of them, each with a new seed.",
    )
    NOISE_SHARE = Wording(
        NOTE,
        "The simulator is noisy: repeated runs at {points:,} points show that noise makes up "
        '{lower:.1%} to {upper:.1%} of the variance of "{output}"[[, and some of that of '
        "{others:names}]]. [[The indices are shares of the whole variance, and no index includes "
        "the noise. For shares of the variance of the noise-free mean, add "
        "{+mean_response}.{whole:when}]][[The indices are those of the noise-free "
        "mean.{mean:when}]][[ The size of the noise depends on {inputs:names}, and no index "
        "counts that effect.]]",
        explanation="Repeated runs measured how much of the output's variance is noise. No index "
        "includes that part. With `--mean-response`, the indices are shares of the variance of "
        "the noise-free mean instead.",
    )
    SHARED_SEEDS = Wording(
        STOP,
        "The repeated runs seem to share their seeds: the first repeats of all points are alike, "
        "and so are the second. They then do not average out the noise of {outputs:names}, and "
        "the intervals would be too narrow. Give every run its own seed, or declare the seed as a "
        "categorical input.",
        explanation="Repeated runs at different points seem to share their random seeds. Their "
        "noise is then not independent, and the intervals would be too narrow. Give each run its "
        "own seed, or declare the seed as a categorical input.",
    )
    LIKELY_NOISE = Wording(
        NOTE,
        "@NOISE A rough simulator with no noise looks the same. If it is noise, it raises the "
        "upper end of every interval, and more runs at new points will not remove it. @REPEAT",
        explanation="What the surrogate misses looks like noise. More runs at new points cannot "
        "remove noise from the upper ends of the intervals. A chaotic or very rough simulator "
        "looks the same, and only repeated runs tell them apart. If your simulator uses no random "
        "numbers, it is rough, and you need do nothing. Otherwise repeat a dozen runs with new "
        "seeds, and add them. `floodgate next` includes such repeats if it is asked for 100 runs "
        "or more.",
    )
    NOISE_IN_PAIRS = Wording(
        WARNING,
        "@NOISE If it is, comparing pairs of runs would add it to every total index. So the pairs "
        "are not used for the lower ends of the intervals, until some runs are repeated. @REPEAT",
        explanation="The runs come in pairs, as in a Saltelli design, and the simulator may be "
        "noisy. The difference within a pair would count that noise as an effect of the input. "
        "Repeat a dozen runs with new seeds, and add them.",
    )
    NO_REPEATS = Wording(
        REFUSAL,
        "{+mean_response} needs repeated runs at {fewest} or more points, to tell the mean from "
        "the noise. Add such runs, or simulate with {replicates:option}.",
        explanation="`--mean-response` needs repeated runs, and these runs have too few. Repeat "
        "the runs at 10 or more points, each with a new seed, or leave out that option.",
    )
    PAIRS_USED = Wording(
        NOTE,
        "Pairs of runs that differ in just one input or group narrowed the intervals of "
        "{targets:names}.",
        explanation="Pairs of runs that differ in just one input or group narrowed some "
        "intervals. A Saltelli design has such pairs. They are used wherever they do better than "
        "the surrogate alone.",
    )
    CONSTANT_OUTPUT = Wording(
        WARNING,
        "{outputs:names} {outputs:is/are} the same in every run. {outputs:Its/Their} indices are "
        "undefined, and are given as the interval from 0 to 1.",
        explanation="An output is the same in every run. It has no variance to share out, so each "
        "index gets the interval from 0 to 1. Check that this is the right column, and that the "
        "inputs reach the simulator.",
    )
    VARIANCE_NOT_POSITIVE = Wording(
        WARNING,
        "The estimated variance of {outputs:names} is not positive, so the indices are given as "
        "the interval from 0 to 1. Check the column and the surrogate, or add runs.",
        explanation="The estimate of an output's variance is not positive. Each index is divided "
        "by that variance, so it gets the interval from 0 to 1. Check the column and the "
        "surrogate, or add runs.",
    )
    NO_VARIANCE = Wording(
        WARNING,
        "{outputs:names} {outputs:grows/grow} with an input whose tail is too long to have a "
        "variance. Such an output has no standard deviation and no indices, which are given as "
        "the interval from 0 to 1. Its quantiles still hold. Analyse its logarithm, or give that "
        "input a finite range with {--within}.",
        explanation="An output grows with an input that has no finite variance. Sobol' indices "
        "are shares of the variance, and so do not exist. Study the logarithm with `--log`, "
        "another function of the output with `--derive`, or a finite range of the input with "
        "`--within`.",
    )
    USELESS_SURROGATE = Wording(
        WARNING,
        "The surrogate is no better than a constant for {outputs:names}, so the total indices say "
        "little. Check the order and the units of its inputs, or train it on more runs.",
        explanation="The surrogate predicts an output no better than a constant does. The "
        "intervals allow for that, and are very wide. Check the order and the units of the "
        "surrogate's inputs, or train it on more runs.",
    )
    RARE_ERRORS = Wording(
        WARNING,
        "Just {runs} runs carry most of the surrogate's error for {outputs:names}. Such rare "
        "cases make the intervals less sure than stated. Check those runs, add more, or analyse "
        "a transform of the output, such as its logarithm.",
        explanation="Three runs carry most of the surrogate's error. Other such cases may lie "
        "where no run fell, so the intervals may miss more often than stated. Check those runs, "
        "add more, or study the output's logarithm with `--log`.",
    )
    PLUGIN_METHOD = Wording(
        WARNING,
        "The method plugin gives the indices of the surrogate, which is only a model of the "
        "simulator. Its intervals do not cover the simulator's indices.",
        explanation="`--method plugin` gives the indices of the surrogate, and not of the "
        "simulator. It is there for comparisons. Leave that option out to get intervals for the "
        "simulator.",
    )
    FEW_RUNS = Wording(
        WARNING,
        "Only {runs:,} runs[[ in {sets} independent sets]] were analysed. The intervals were "
        "tested with {tested_runs} or more runs in {tested_sets} or more independent sets. With "
        "fewer, they may miss more often than stated.",
        explanation="Fewer than 50 runs, or than 10 independent sets of runs, were analysed. The "
        "intervals may then miss more often than stated, so add runs if you can. A study of fewer "
        "than 20 runs, or than 3 sets, is refused.",
    )
    FEW_DRAWS = Wording(
        WARNING,
        "The {runs:,} runs share inputs, and are worth only about {draws:.0f} independent ones. "
        "The intervals were tested with {tested_runs} or more. With fewer, they may miss more "
        "often than stated.",
        explanation="The runs share so many inputs that they are worth fewer than 50 independent "
        "ones. The intervals may then miss more often than stated. Add runs at new random points.",
    )
    FEW_RUNS_FOR_CLASSIC = Wording(
        WARNING,
        "With {runs:,} runs, the method classic may miss more often than stated if the output "
        "is skewed. The default method does better at this size.",
        explanation="`--method classic` may miss more often than stated with this few runs. On a "
        "skewed output it needs about 5,000 runs. Leave that option out to use the default method.",
    )
    CLASSIC_METHOD = Wording(
        NOTE,
        "{inputs:names} {inputs:has/have} no distribution, so the surrogate cannot be evaluated "
        "at new random points. The method classic is used instead, which gives wider intervals "
        "than the default.",
        explanation="An input has no distribution, so the method `classic` was used. The default "
        "method needs to draw new points for the surrogate. Declare a distribution for every "
        "input to get narrower intervals.",
    )
    FEW_POINTS = Wording(
        NOTE,
        "The surrogate was evaluated at only {points:,} points, and that causes {share:.0%} of "
        "the intervals' width. More points need no new run: add {anchor_points:option}",
        explanation="Much of the width comes from evaluating the surrogate at too few points. "
        "Pass a larger `--anchor-points`. That takes more computing, and no new run of the "
        "simulator.",
    )
    PAIRS_CHOSEN = Wording(
        NOTE,
        "Of the {pairs:,} pairs of inputs, only the {chosen} that act together most in the "
        "surrogate were analysed, and {left_out:,} were left out. To ask for others, name their "
        "inputs with {--targets}.",
        explanation="There are too many pairs of inputs to give each an interaction. Only those "
        "that act together most in the surrogate were analysed. Name other inputs in `--targets` "
        "to get their pairs.",
    )
    NO_INTERACTIONS = Wording(
        NOTE,
        "{targets:names} {targets:depends/depend} on other inputs, and so {targets:gets/get} no "
        "interactions. To get some, treat the correlated inputs as one group, with "
        "{groups:option}.",
        explanation="An input that depends on other inputs gets no interactions. They are defined "
        "only for independent inputs. Treat the dependent inputs as one, with `--group`.",
    )
    SIMULATOR_RUNS = Wording(
        NOTE,
        "The simulator was run {runs:,} times.",
        explanation="This says how many runs of the simulator `fg.pick_freeze` made.",
    )
    PICTURE_FAILED = Wording(
        WARNING,
        "It was not possible to make {picture} ({error}). No number is affected.",
        explanation="A figure, the report or the texts for a paper could not be made. The numbers "
        "were written first, and are not affected.",
    )
    EVENT_NOT_REACHED = Wording(
        WARNING,
        'The event "{output}" happens in [[no run{never:when}]][[every run{always:when}]], so it '
        "has no indices. With {confidence:g}% confidence its probability is "
        "[[below{never:when}]][[above{always:when}]] {bound:.3g}. Choose a limit that has runs on "
        "both sides, or add runs.",
        explanation="An event from `--derive` happens in no run, or in every run. It has no "
        "indices, and only a bound on its probability can be given. Choose a limit that has runs "
        "on both sides, or add runs.",
    )
    RARE_EVENT = Wording(
        WARNING,
        'Only {runs:,} runs [[have{rare:when}]][[lack{common:when}]] the event "{output}", so its '
        "indices rest on very little. Choose a limit that has more runs on both sides, or add "
        "runs.",
        explanation="Fewer than 10 runs have an event from `--derive`, or fewer than 10 lack it. "
        "Its indices then rest on very little. Choose a limit that has more runs on both sides, "
        "or add runs.",
    )
    DEPENDENT_RANGE = Wording(
        REFUSAL,
        '"{name}" cannot be given a narrower range, as it depends on {others:names}, whose '
        "distribution would change with it. {--within} takes only independent inputs.",
        explanation="`--within` names an input that depends on others, whose distribution would "
        "change with it. Only independent inputs can be narrowed.",
    )
    TOO_FEW_WITHIN = Wording(
        REFUSAL,
        "Only {runs:,} usable runs lie in the range of {--within}, and at least {fewest} are "
        "needed. Widen it, or add runs.",
        explanation="Fewer than 20 runs lie in the range of `--within`. Only the runs in that "
        "range can check the surrogate there. Widen the range, or add runs.",
    )
    BEYOND_THE_RUNS = Wording(
        STOP,
        "The distributions of {--under} reach beyond the runs. "
        + _OUTSIDE
        + "[[The runs are so sparse in the tails of {inputs:names} that they may have missed "
        "{missed:.0%} of the new distributions. ]]No run checks the surrogate there. "
        + _FRESH_RUNS,
        explanation="The distributions of `--under` reach where there are no runs, or next to "
        "none. Make runs under the new distributions, or cut those to the range of the runs with "
        "`--within`. If you accept this stop, the answer rests on the surrogate's guess for that "
        "part.",
    )
    TOO_FEW_UNDER = Wording(
        REFUSAL,
        "Under the distributions of {--under} the runs are worth only {runs:,}, and at least "
        "{fewest} are needed. " + _OUTSIDE + _FRESH_RUNS,
        explanation="Under the distributions of `--under`, the runs are worth fewer than 20. Each "
        "run is weighted by how likely it is under the new distributions, and too few carry much "
        "weight. Change fewer inputs, or make runs under the new distributions.",
    )
    NEW_LABELS = Wording(
        REFUSAL,
        '{--under} gives "{name}" the label {labels:names}, which no run has. ' + _FRESH_RUNS,
        explanation="`--under` names a label that no run has. Check its spelling, or make runs "
        "that have it.",
    )
    SINGLE_VALUES = Wording(
        REFUSAL,
        '{--under} fixes "{name}" at single values. That input is continuous in the runs, so no '
        "run has exactly those values. Give it a narrow distribution, or a range with {--within}. "
        + _FRESH_RUNS,
        explanation="`--under` fixes a continuous input, or makes it discrete. No run has exactly "
        "those values. Give the input a narrow distribution instead, or a range with `--within`.",
    )
    DEPENDENT_UNDER = Wording(
        REFUSAL,
        'The distribution of "{name}" cannot be changed, because it depends on {others:names} in '
        "a way that the runs cannot be weighted for. Among dependent inputs, {--under} can change "
        "continuous ones with correlations, and the weights of a whole mixture.",
        explanation="`--under` cannot change this dependent input. It is one share of a mixture, "
        "is drawn from a table of rows, or is correlated with a discrete input. If that "
        "dependence was only drafted and is not real, declare the inputs without it.",
    )
    CORRELATION_UNSTATED = Wording(
        REFUSAL,
        '"{first}" and "{second}" have the correlation {correlation:g} in the runs, and both are '
        "named here without it. Under correlation:, write [{first}, {second}, {correlation:g}] "
        "to keep it, or [{first}, {second}, 0] to make them independent.",
        explanation="`--under` names two correlated inputs, and does not say whether they stay "
        "correlated. State their correlation in that file, under `correlation:`.",
    )
    NOTHING_CHANGED = Wording(
        REFUSAL,
        "{place}: these are the distributions that the runs have already. Change one, or leave "
        "out {--under}.",
        explanation="The file of `--under` has the same distributions as the runs. Change at "
        "least one. Edit a copy of the study's `inputs.yaml`, because that file itself says how "
        "the runs were made.",
    )
    FEW_EFFECTIVE_RUNS = Wording(
        WARNING,
        "Under the other distributions the runs are worth only about {runs:.0f}. The intervals "
        "were tested with {tested_runs} or more. With fewer, they may miss more often than stated.",
        explanation="Under the distributions of `--under`, the runs are worth fewer than 50. The "
        "intervals may then miss more often than stated. Change the distributions less, or add "
        "runs.",
    )
    OUTPUTS_APART = Wording(
        REFUSAL,
        "{question} needs {outputs:names} from the same runs, but they fail in different ones. "
        "Study just those with {--outputs}, from a table of the runs that have them all.",
        explanation="An expression or a decision combines outputs that fail in different runs. It "
        "needs them all in each run. Make a table of the runs that have them all, and study that.",
    )
    SUMMARIES_FROM_RUNS = Wording(
        NOTE,
        "The runs may not follow the inputs' distributions exactly; see {doubts:names}. So means "
        "and quantiles come from the runs alone, and describe the inputs as they vary in the runs.",
        explanation="Means and quantiles were computed from the runs alone, so they describe the "
        "inputs as they vary in the runs. A check found that the runs may not follow the inputs' "
        "distributions exactly. The note names that check's code, whose message says what to do.",
    )
    BUDGET_SPENT = Wording(
        NOTE,
        "The budget of {budget:,} runs is spent[[, and the width of {goal:g} is not reached]]. "
        "The widest interval is {widest:.3g} wide.[[ About {needed:,} more runs are likely "
        "needed: repeat the command with {max_runs:option}]]",
        explanation="The study has made all the runs that `--max-runs` allows. Repeat the command "
        "with a larger number, and it goes on from the runs that it has.",
    )
    WIDTH_REACHED = Wording(
        NOTE,
        "The width is reached: after {runs:,} runs no interval is wider than {goal:g}[[, except "
        "for {constant:names}, which {constant:does/do} not vary and so {constant:has/have} no "
        "indices]].",
        explanation="The study stopped because no interval is wider than `--width`.",
    )
    WIDTH_PARTLY_REACHED = Wording(
        NOTE,
        "The width is not reached for {outputs:names}, which {outputs:is/are} the same in all "
        "{runs:,} runs and so {outputs:gets/get} the interval from 0 to 1. No other interval is "
        "wider than {goal:g}, and the study stops here.",
        explanation="The study reached `--width`, except for a derived output that never varied. "
        "Nothing shows how many runs its indices would need. Choose a limit that has runs on both "
        "sides, or give `--max-runs` without `--width`.",
    )
    SMOOTH_IS_CHEAPER = Wording(
        NOTE,
        "Most of the runs that are still needed would only shrink the part of the input space "
        "where no run fell. If the simulator is as smooth as its runs look, the width of {goal:g} "
        "[[is reached already{already:when}]][[takes about {needed:,} more runs]]. To rely on "
        "that<<|, add>>:\n  {command}",
        explanation="The smooth intervals would reach `--width` with under half the runs. A study "
        "narrows the default intervals, which allow for an effect where no run fell. If you know "
        "that the simulator has no thresholds or switches, pass `--margins scaled`, and it "
        "narrows the smooth ones instead.",
    )
    OUT_OF_REACH = Wording(
        NOTE,
        "The study stops after {runs:,} runs, because a width of {goal:g} is out of reach. The "
        "widest interval is {widest:.3g} wide. [[Noise makes up {noise:.0%} of the variance, so "
        "half the width takes four times the runs. ]][[The simulator is too rough for any of the "
        "surrogates, so half the width takes four times the runs. {rough:when}]][[About "
        "{needed:,} more runs would be needed, and the budget is {budget:,}. Ask for a width of "
        "about {reachable:.2g}, or repeat the command with {max_runs:option}]][[Most of that "
        "width needs more computing, and not more runs: repeat the command with "
        "{anchor_points:option}]]",
        explanation="The study stopped early, because it cannot reach `--width` within "
        "`--max-runs`. The message gives the reason, and a width that can be reached. Ask for "
        "that width, or allow more runs.",
    )
    STUDY_UNFINISHED = Wording(
        NOTE,
        "The study is not finished. After {runs:,} runs the widest interval is {widest:.3g} wide, "
        "and the goal is {goal:g}.",
        explanation="This result comes from the middle of a study that was still making runs. "
        "Repeat the same command, and it goes on.",
    )
