"""The codes about the analysis."""

from floodgate_torch.diagnostics.diagnostic import NOTE, REFUSAL, STOP, WARNING, Wording

#: The messages about other distributions share these two parts.
_OUTSIDE = (
    '[[Of "{name}", {outside:.1%} lies outside its distribution in the runs, {original}. ]][[That '
    "is only a draft, so correct it if the runs came from a wider one. {drafted:when}]]"
)
_FRESH_RUNS = (
    "{fresh} fresh runs under the new distributions would serve, in a study of their own that the "
    "old runs can help to train:\n  {command}"
)


class AnalysisCodes:
    """The analysis."""

    SURROGATE_VARIES_OTHERWISE = Wording(
        STOP,
        "The surrogate varies differently over the runs than under the declared distribution, "
        '[[when {targets:names} is redrawn]][[overall (most of all when "{worst}" is '
        "redrawn)]]. The distribution does not fit the runs, or they were selected. "
        "@CONSEQUENCE",
        explanation="The surrogate varies differently over the runs than over fresh points. "
        "Either a declared distribution is wrong, or the runs were selected, as by a calibration.",
    )
    ANALYSED_APART = Wording(
        NOTE,
        "{outputs:names} often has no value, and was analysed apart, on {runs:,} runs.[[ Its "
        "verdicts hold together, but not together with the others'.{screened:when}]]",
        explanation="An output that often fails was analysed on its own runs, with a surrogate of "
        "its own.",
    )
    NOISY = Wording(
        WARNING,
        "The same inputs gave different outputs, so the simulator is stochastic (or an input is "
        "missing). Each interval then spans two values: the share of the variance that the "
        "input causes through the mean response, and that share plus the noise's. With repeats "
        "at 10 or more points, the noise is measured and taken out.",
        explanation="Equal inputs gave different outputs, at too few points to measure the noise. "
        "Repeat 10 or more points, and best all of them.",
    )
    NOISE_SHARE = Wording(
        NOTE,
        "The simulator is noisy: repeats at {points:,} points show that chance makes "
        '{lower:.1%} to {upper:.1%} of the variance of "{output}"[[, and some of that of '
        "{others:names}]]. [[The indices are shares of the whole variance, and leave that part "
        "out. For shares of the mean response's variance, add "
        "{+mean_response}.{whole:when}]][[The indices are those of the mean "
        "response.{mean:when}]][[ The size of the noise depends on {inputs:names}, which no "
        "index counts.]]",
        explanation="Repeated runs measured the noise's share of the variance, which no index "
        "counts. `--mean-response` gives shares of the variance of the mean.",
    )
    SHARED_SEEDS = Wording(
        STOP,
        "The first repeats of all points are alike, and so are the second, as when they share "
        "their seeds. Then they average out no noise of {outputs:names}, and intervals would "
        "be too narrow. Give every run its own seed, or declare the seed as a categorical input.",
        explanation="The repeats of different points are alike. Give each run its own seed, or "
        "declare the seed as a categorical input.",
    )
    LIKELY_NOISE = Wording(
        NOTE,
        "@NOISE If it is, it sits in every upper end, and stays there. @REPEAT",
        explanation="What the surrogate misses looks like noise, which more runs cannot remove. "
        "Repeat the runs that are named; chaos looks the same, and only repeats tell them apart.",
    )
    NOISE_IN_PAIRS = Wording(
        WARNING,
        "@NOISE If it is, pairs of runs would add it to every total index. So the pairs give no "
        "lower ends until repeats exist. @REPEAT",
        explanation="The runs have pairs and no repeats, and the simulator may be noisy. Pairs "
        "would put that noise into every total index. Repeat the runs that are named.",
    )
    NO_REPEATS = Wording(
        REFUSAL,
        "{+mean_response} needs repeated runs at {fewest} or more points, to tell the mean from "
        "the noise. Add such runs, or simulate with {replicates:option}.",
        explanation="`--mean-response` was asked of runs without repeats. Repeat 10 or more "
        "points.",
    )
    PAIRS_USED = Wording(
        NOTE,
        "Pairs of runs that differ in just one target narrow the intervals of {targets:names}.",
        explanation="Pairs of runs that differ in just one target gave narrower intervals than the "
        "surrogate alone.",
    )
    CONSTANT_OUTPUT = Wording(
        WARNING,
        "{outputs:names} is constant in these runs. Its indices are undefined, and given as [0, "
        "1].",
        explanation="The output never varies, so it has no indices and gets [0, 1]. Check the "
        "column.",
    )
    VARIANCE_NOT_POSITIVE = Wording(
        WARNING,
        "The estimated variance of {outputs:names} is not positive, so [0, 1] is given.",
        explanation="The estimate of the output's variance is not positive, and its indices get "
        "[0, 1]. Check the column and the surrogate, or add runs.",
    )
    NO_VARIANCE = Wording(
        WARNING,
        "{outputs:names} follows an input whose tail is too long to have a variance. So it has no "
        "standard deviation and no indices, and [0, 1] is given. Its quantiles hold. Analyse its "
        "logarithm, or give that input a finite range with {--within}.",
        explanation="An input has no finite variance, and the output grows with it. Sobol' "
        "indices are shares of the variance, and so do not exist. Use `--log`, `--derive` or "
        "`--within`.",
    )
    USELESS_SURROGATE = Wording(
        WARNING,
        "The surrogate is no better than a constant for {outputs:names}, so its total indices say "
        "little. Check its inputs' order and units, or train it on more runs.",
        explanation="The surrogate is no better than a constant. Check the order and the units of "
        "its inputs, or train it on more runs.",
    )
    RARE_ERRORS = Wording(
        WARNING,
        "Just {runs} runs carry most of the surrogate's error for {outputs:names}. Such rare "
        "cases make the intervals less sure than stated. Check those runs, add more, or analyse "
        "a transform of the output, such as its logarithm.",
        explanation="Three runs carry most of the surrogate's error (with folds, 90%), so other "
        "such cases may have been missed. Check those runs, add more, or use `--log`.",
    )
    PLUGIN_METHOD = Wording(
        WARNING,
        "The method plugin gives the indices of the surrogate, the fitted stand-in. Its "
        "intervals do not cover the simulator's indices.",
        explanation="`--method plugin` gives the surrogate's own indices. It is a baseline; use "
        "the default for the simulator's.",
    )
    FEW_RUNS = Wording(
        WARNING,
        "Only {runs:,} runs[[ in {sets} independent sets]] were analysed. The intervals were "
        "tested from {tested_runs} runs and {tested_sets} independent sets up; with fewer, they "
        "may miss more often than stated.",
        explanation="Under 50 runs or 10 independent sets were analysed, which is fewer than the "
        "intervals were tested on. Under 20 or 3 is an error. Add runs.",
    )
    FEW_DRAWS = Wording(
        WARNING,
        "The {runs:,} runs share inputs, and are worth only about {draws:.0f} independent ones. "
        "The intervals were checked from {tested_runs} up; they may miss more often than "
        "stated.",
        explanation="The runs share so many inputs that they are worth under 50 independent ones. "
        "Add runs at new points.",
    )
    FEW_RUNS_FOR_CLASSIC = Wording(
        WARNING,
        "With {runs:,} runs, the method classic may miss more often than stated if the output "
        "is skewed. The default method does better at this size.",
        explanation="`--method classic` needs about 5,000 runs to reach its level on a skewed "
        "output. Use the default.",
    )
    CLASSIC_METHOD = Wording(
        NOTE,
        "The method is classic, which gives wider intervals than the default: {inputs:names} "
        "has no distribution, so fresh points cannot be drawn.",
        explanation="An input has no distribution, so fresh points cannot be drawn, and the wider "
        "method `classic` is used.",
    )
    FEW_POINTS = Wording(
        NOTE,
        "Exploring the surrogate stopped at {points:,} points, which makes {share:.0%} of the "
        "intervals' width. More need no new run: add {anchor_points:option}",
        explanation="Much of the width comes from the cap on the surrogate-only pass. A larger "
        "`--anchor-points` narrows it with no new run.",
    )
    PAIRS_CHOSEN = Wording(
        NOTE,
        "Of {pairs:,} pairs, these are the {chosen} that act together most in the surrogate; "
        "{left_out:,} were left out. To ask for others, name their inputs with {--targets}.",
        explanation="Of many pairs, only those that act together most in the surrogate got an "
        "interaction. `--targets` chooses others.",
    )
    NO_INTERACTIONS = Wording(
        NOTE,
        "{targets:names} depends on other inputs, and so has no interactions. Take correlated "
        "inputs together, with {groups:option}.",
        explanation="An input that depends on others has no interactions. Take them together with "
        "`--group`.",
    )
    SIMULATOR_RUNS = Wording(
        NOTE,
        "The simulator was run {runs:,} times.",
        explanation="So many runs were made by `fg.pick_freeze`.",
    )
    PICTURE_FAILED = Wording(
        WARNING,
        "Could not draw {picture} ({error}). No number is affected.",
        explanation="A figure, the report or the texts for a paper could not be made. The numbers "
        "were written first, and are not affected.",
    )
    EVENT_NOT_REACHED = Wording(
        WARNING,
        '[[No run{never:when}]][[Every run{always:when}]] has the event "{output}", so it has '
        "no indices. With {confidence:g}% confidence its probability is "
        "[[below{never:when}]][[above{always:when}]] {bound:.3g}. Ask of a limit that more runs "
        "cross, or add runs.",
        explanation="No run has a derived event, or every run does. Only a bound on its "
        "probability can be given. Ask of a limit that more runs cross, or add runs.",
    )
    RARE_EVENT = Wording(
        WARNING,
        'Only {runs:,} runs [[have{rare:when}]][[lack{common:when}]] the event "{output}", so '
        "its indices rest on very little. Ask of a limit that more runs cross, or add runs.",
        explanation="Under 10 runs are on one side of a derived event. Ask of a limit that more "
        "runs cross, or add runs.",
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
        explanation="`--within` leaves under 20 runs. Widen the range, or add runs.",
    )
    BEYOND_THE_RUNS = Wording(
        STOP,
        "The distributions of {--under} reach past the runs. "
        + _OUTSIDE
        + "[[The runs are so sparse in the tails of {inputs:names} that they may have missed "
        "{missed:.0%} of the new distributions. ]]No run checks the surrogate there. "
        + _FRESH_RUNS,
        explanation="`--under` puts mass where the runs have none, or next to none. Make runs "
        "under the new distributions, or cut those to the runs' range with `--within`. If you "
        "accept this stop, the answer rests on the surrogate's guess for that part.",
    )
    TOO_FEW_UNDER = Wording(
        REFUSAL,
        "Under the distributions of {--under} the runs are worth only {runs:,}, and at least "
        "{fewest} are needed. " + _OUTSIDE + _FRESH_RUNS,
        explanation="`--under` leaves fewer than 20 effective runs. Change fewer inputs, or make "
        "runs under the new distributions.",
    )
    NEW_LABELS = Wording(
        REFUSAL,
        '{--under} gives "{name}" the label {labels:names}, which no run has. ' + _FRESH_RUNS,
        explanation="`--under` names a label that no run has. Check its spelling, or make runs "
        "that have it.",
    )
    SINGLE_VALUES = Wording(
        REFUSAL,
        '{--under} holds "{name}" at single values, which no run has exactly, since it was '
        "continuous. Give it a narrow distribution, or a range with {--within}. " + _FRESH_RUNS,
        explanation="`--under` fixes a continuous input, or makes it discrete. Runs can stand in "
        "only for a range of values.",
    )
    DEPENDENT_UNDER = Wording(
        REFUSAL,
        'The distribution of "{name}" cannot change, as it depends on {others:names} in a way '
        "that gives the runs no weights. Of dependent inputs, {--under} takes continuous ones "
        "with correlations, and new weights for a whole mixture.",
        explanation="`--under` changes one share of a mixture, an input that is drawn from a "
        "table of rows, or one that is correlated with a discrete input. If that dependence was "
        "only drafted and is not real, declare the inputs without it.",
    )
    CORRELATION_UNSTATED = Wording(
        REFUSAL,
        '"{first}" and "{second}" have the correlation {correlation:g} in the runs, and both are '
        "named here without it. Under correlation:, write [{first}, {second}, {correlation:g}] "
        "to keep it, or [{first}, {second}, 0] to make them independent.",
        explanation="`--under` names two correlated inputs, and leaves open whether they stay so. "
        "State their correlation.",
    )
    NOTHING_CHANGED = Wording(
        REFUSAL,
        "{place}: these are the distributions that the runs have already. Change one, or leave "
        "out {--under}.",
        explanation="The file of `--under` differs in nothing from the runs' distributions. Edit a "
        "copy of a study's `inputs.yaml`, since that file itself says how the runs were made.",
    )
    FEW_EFFECTIVE_RUNS = Wording(
        WARNING,
        "Under the other distributions the runs are worth only about {runs:.0f}. The intervals "
        "were tested from {tested_runs} up; they may miss more often than stated.",
        explanation="`--under` leaves fewer than 50 effective runs. Change the distributions "
        "less, or add runs.",
    )
    OUTPUTS_APART = Wording(
        REFUSAL,
        "{question} needs {outputs:names} from the same runs, but they fail in different ones. "
        "Study just those with {--outputs}, from a table of the runs that have them all.",
        explanation="An expression or a decision joins outputs that fail in different runs. Study "
        "the runs that have them all.",
    )
    SUMMARIES_FROM_RUNS = Wording(
        NOTE,
        "Means and quantiles come from the runs alone, and describe the inputs that those have.",
        explanation="A guard doubts the distributions, so means and quantiles come from the runs "
        "alone, and describe the inputs that those have.",
    )
    BUDGET_SPENT = Wording(
        NOTE,
        "The budget of {budget:,} runs is spent[[ before the width of {goal:g} is reached]]. "
        "The widest interval is {widest:.3g}.[[ About {needed:,} more runs are likely needed: "
        "repeat the command with {max_runs:option}]]",
        explanation="`--max-runs` are spent. The same command with a larger budget goes on.",
    )
    WIDTH_REACHED = Wording(
        NOTE,
        "The width is reached: after {runs:,} runs no interval is wider than {goal:g}[[, but "
        "for {constant:names}, which never varies and has no indices]].",
        explanation="`study --width` stopped because no interval is wider than was asked.",
    )
    WIDTH_PARTLY_REACHED = Wording(
        NOTE,
        "The width is not reached for {outputs:names}, which is the same in all {runs:,} runs and "
        "so has [0, 1]. The other intervals are within {goal:g}, and the study stops here.",
        explanation="A derived output or event never varied, so no forecast says how many runs "
        "its indices need. Ask of a limit that more runs cross, or spend a budget with "
        "`--max-runs` alone.",
    )
    SMOOTH_IS_CHEAPER = Wording(
        NOTE,
        "Most of the runs still needed would only shrink the blind spot. If the simulator is as "
        "smooth as its runs look, the width of {goal:g} [[is reached already{already:when}]]"
        "[[takes about {needed:,} more runs]]. To rely on that<<|, add>>:\n  {command}",
        explanation="`study --width` narrows the intervals that allow for an effect where no run "
        "fell. With `--margins scaled` it narrows the smooth ones, which here takes under half "
        "the runs.",
    )
    OUT_OF_REACH = Wording(
        NOTE,
        "The study stops after {runs:,} runs, as a width of {goal:g} is out of reach. The "
        "widest interval is {widest:.3g}. [[Noise makes {noise:.0%} of the variance, and so "
        "half the width takes four times the runs. ]][[The simulator is too rough for any of "
        "our surrogates, and so half the width takes four times the runs. {rough:when}]][[About "
        "{needed:,} more would be needed, and the budget is {budget:,}. Ask for a width of "
        "about {reachable:.2g}, or repeat the command with {max_runs:option}]][[Most of that is "
        "no want of runs but of computing: repeat the command with {anchor_points:option}]]",
        explanation="`study --width` stopped early, as the budget would not do even at best. The "
        "message gives the reason, and the width that can be had.",
    )
    STUDY_UNFINISHED = Wording(
        NOTE,
        "The study is not finished. The widest interval is {widest:.3g} after {runs:,} runs, "
        "and {goal:g} was asked.",
        explanation="This is the result of a round in the middle of a study. The same command "
        "goes on.",
    )
