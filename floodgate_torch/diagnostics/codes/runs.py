"""The codes about the runs, their design and their distributions."""

from floodgate_torch.diagnostics.diagnostic import NOTE, REFUSAL, STOP, WARNING, Wording


class RunCodes:
    """The runs, their design and their distributions."""

    PAIRED_RUNS = Wording(
        NOTE,
        "Neighbouring runs share inputs, as in a Saltelli design or with repeats, in sets of "
        "{size}. Each set counts as one independent draw.",
        explanation="Neighbouring runs share inputs, as in a Saltelli design or with repeats. "
        "Such runs are not independent, so the intervals count each set as one draw. There is "
        "nothing to do.",
    )
    REGROUPED_RUNS = Wording(
        NOTE,
        "Runs share inputs with others, as in a Saltelli design or with repeats, and form "
        "{sets:,} sets of {least:,}[[ to {most:,}]]. Each set counts as one independent draw.",
        explanation="Runs in different parts of the file share inputs. Such runs are not "
        "independent, so they were grouped, and the intervals count each set as one draw. There "
        "is nothing to do.",
    )
    ONE_DESIGN = Wording(
        NOTE,
        "The runs form one design, such as a Latin hypercube. They are treated as independent, "
        "which is conservative.",
        explanation="The runs form one Latin hypercube or Sobol' sequence. They cover the inputs "
        "more evenly than independent draws do, so treating them as independent is conservative. "
        "There is nothing to do.",
    )
    CHAINED_RUNS = Wording(
        NOTE,
        "Neighbouring runs are alike, as in posterior draws from a Markov chain, so that about "
        "{memory} are worth one. The intervals allow for that.",
        explanation="Neighbouring runs are alike, as in draws from a Markov chain. The intervals "
        "allow for that: a stretch of runs that is three times as long as the chain's memory "
        "counts as one draw.",
    )
    SHORT_CHAIN = Wording(
        REFUSAL,
        "{place}: neighbouring runs are alike, as in posterior draws from a Markov chain, and "
        "about {memory:,} are worth one. Of {runs:,} runs that leaves too few. Make at least "
        "{fewest} runs, from draws that lie {memory:,} or more apart.@FRESH",
        explanation="The runs come from a Markov chain, and are worth fewer than 20 independent "
        "ones. Run the simulator at draws that lie further apart in the chain.",
    )
    LONG_CHAIN = Wording(
        REFUSAL,
        "{place}: neighbouring runs are alike, as in posterior draws from a Markov chain, and "
        "{runs:,} are too many to regroup. Keep one run in every {memory:,} or more.",
        explanation="The runs come from a Markov chain, and are too many to group in memory. Keep "
        "only every so many of them, as the message says.",
    )
    SEARCH_CURVES = Wording(
        REFUSAL,
        "{place}: the runs follow FAST's search curves, along which all inputs move together, "
        "and are not random draws.@FRESH",
        explanation="The runs follow the search curves of the method FAST, and are not random "
        "draws. No interval can rest on them. Make new random runs, and pass the old ones as "
        "`--extra-runs` to help train the surrogate.",
    )
    QUADRATURE = Wording(
        REFUSAL,
        "{place}: the values of {inputs:names} are quadrature nodes[[ of a sparse grid, or points "
        "of a star design{sparse:when}]]. They are not random draws.@FRESH",
        explanation="The runs are quadrature nodes or a sparse grid, and are not random draws. No "
        "interval can rest on them. Make new random runs, and pass the old ones as `--extra-runs` "
        "to help train the surrogate.",
    )
    TRAINING_ONLY = Wording(
        REFUSAL,
        "{place} holds runs that can train a surrogate, but cannot check it. Analyse {fresh} or "
        "more new random runs instead.",
        explanation="These runs were imported with `--train-only`, so no interval can rest on "
        "them. Make new random runs, and pass those as `--data`.",
    )
    GRID = Wording(
        REFUSAL,
        "{place}: the runs are a grid of {sizes} values of {inputs:names}, not random draws. "
        "@DISCRETE@FRESH",
        explanation="The runs are a grid of values of inputs that are declared as continuous. "
        "They show nothing between those values. Declare the values as discrete, as the message "
        "shows, or make new random runs.",
    )
    FEW_LEVELS = Wording(
        REFUSAL,
        "{place}: {inputs:names} {inputs:has/have} a continuous distribution, but only {values} "
        "values in {runs:,} runs, as in a factorial, Morris or crossed design. @DISCRETE@FRESH",
        explanation="An input is declared as continuous, but has only a few values in the runs. "
        "Declare those values as discrete, as the message shows, or make new random runs.",
    )
    CROSSED = Wording(
        REFUSAL,
        "{place}: the runs are a crossed design: {scenarios:,} scenarios, each with the same "
        "{values:,} values of {inputs:names}. Those are {values:,} draws from its distribution, "
        "not {runs:,}, and every run shares inputs with many others. @DISCRETE@FRESH",
        explanation="Every scenario in the runs has the same few values of some input. Those are "
        "only a few draws from its distribution, however many runs there are. Declare the values "
        "as discrete, as the message shows, or make new random runs.",
    )
    NESTED = Wording(
        REFUSAL,
        "{place}: {inputs:names} {inputs:takes/take} only {values:,} values in {runs:,} runs, as "
        "in a nested design, and at least {fewest} independent draws are needed. @DISCRETE@FRESH",
        explanation="An input takes too few values, each of which is shared by many runs. Declare "
        "the values as discrete, as the message shows, or make new random runs.",
    )
    ONE_AT_A_TIME = Wording(
        REFUSAL,
        "[[{place}: ]]Most runs keep each input at one base value, as in a one-at-a-time "
        "design. Such runs say nothing of the rest of the inputs' range.@FRESH",
        explanation="The runs change one input at a time, around one base point. They say nothing "
        "about the rest of the input space. Make new random runs, and pass the old ones as "
        "`--extra-runs` to help train the surrogate.",
    )
    CHAIN = Wording(
        REFUSAL,
        '{place}: the {runs:,} runs share so many values[[ ("{input}" is {value:.12g} in '
        "{count:,} of them)]] that they are worth about {draws:.0f} independent ones, as in a "
        "chain or a search, and {fewest} are needed. Keep only runs that were drawn "
        "independently.@FRESH",
        explanation="The runs share so many values that they are worth fewer than 20 independent "
        "ones. That happens after a search, or in a chain. Make new random runs.",
    )
    SEARCH = Wording(
        REFUSAL,
        "{place}: [[the runs close in on one point, in {inputs:names}]][[later runs copy values "
        "from earlier ones{inherited:when}]], as those of an optimiser or a calibration do. They "
        "are not random draws, so no interval can rest on them.[[ If they are random draws that "
        "were only sorted, shuffle the rows.{inputs:when}]]\nThey can help to train a surrogate, "
        "as extra runs. With the distributions in inputs.yaml, draw {fresh} fresh runs:\n  "
        "<<floodgate sample --inputs inputs.yaml --runs {fresh} --out "
        "fresh.csv|fg.Inputs.from_file('inputs.yaml').sample({fresh})>>\nAdd their outputs, and "
        "study both:\n  <<floodgate study fresh.csv --inputs inputs.yaml --extra-runs {file} "
        "--out fresh-study|fg.study(fresh, inputs='inputs.yaml', extra_runs=these_runs)>>",
        explanation="The runs come from an optimiser or a calibration, and are not random draws. "
        "No interval can rest on them. Make new random runs, and pass the old ones as "
        "`--extra-runs` to help train the surrogate.",
    )
    REPEATED_RUNS = Wording(
        REFUSAL,
        "{place}: some runs repeat the inputs of others (for example runs {first} and "
        "{second}), so they are not independent. Import them again with {+drop_repeats}, which "
        "keeps the first.",
        explanation="Runs with the same inputs and outputs are scattered through the file. They "
        "are copies, and would be counted twice. Pass `--drop-repeats` to keep the first of each.",
    )
    SCATTERED_BLOCKS = Wording(
        REFUSAL,
        "{place}: some runs share most inputs with others[[ (for example runs {first} and "
        "{second})]], as in a Saltelli or one-at-a-time design, but do not stand together in "
        "equal blocks. Put the rows of each block next to each other, or keep only one row of "
        "each.",
        explanation="Some runs share most of their inputs, but cannot be sorted into sets. Put "
        "the rows of each set next to each other, or keep only one row of each.",
    )
    WRONG_DISTRIBUTION = Wording(
        STOP,
        "The runs do not follow the declared distribution of {inputs:names}: in {found:.1%} of "
        'them, "{worst}" lies below the {expected:.1%} quantile of {distribution}. @CONSEQUENCE',
        explanation="An input's values in the runs do not follow its declared distribution. Every "
        "index depends on the distributions. Declare the one that the runs were drawn from, or "
        "pass `--redraft` to have it drafted from the runs.",
    )
    RANGE_NOT_REACHED = Wording(
        STOP,
        'No run comes near the {end} end of "{input}", {declared:.12g}, though {share:.0%} of '
        "{distribution} lies beyond the last run. Correct the range, or add runs there. "
        "@CONSEQUENCE",
        explanation="No run comes near one end of an input's declared range. Nothing checks the "
        "surrogate there. Correct the range, add runs, or pass `--redraft` to have the "
        "distributions drafted from the runs.",
    )
    WRONG_DEPENDENCE = Wording(
        STOP,
        'The dependence between {inputs:names} is not the declared one: "{first}" and '
        '"{second}" [[have rank correlation {found:.2f}, where it should be '
        "{declared:.2f}]][[depend on each other, though not in a trend{no_trend:when}]]. "
        "@CONSEQUENCE",
        explanation="Two inputs do not depend on each other in the runs as was declared. Inputs "
        "count as independent unless you declare a correlation. Declare the one that the runs "
        "have, or pass `--redraft` to have it drafted from the runs.",
    )
    CLIPPED_INPUTS = Wording(
        STOP,
        "The values of {inputs:names} pile up at their ends, as when draws are clipped: "
        '"{inputs[0]}" has {piles}, which {distribution} does not give. This fits better: '
        "{better}. @CONSEQUENCE",
        explanation="An input's values pile up at the ends of its range, as when draws are "
        "clipped. Declare the distribution that the message offers, with its `clip`, or pass "
        "`--redraft` to have it drafted from the runs.",
    )
    SLIGHT_DEPARTURE = Wording(
        WARNING,
        "The runs depart slightly from the declared distributions of {inputs:names}: by at most "
        "{share:.0%} of the runs, or {correlation:g} in a correlation. The intervals are for the "
        "declared distributions.",
        explanation="The runs depart slightly from the declared distributions. With very many "
        "runs, even a tiny departure shows. The runs only measure the surrogate's error, which so "
        "small a departure hardly changes, so the study goes on.",
    )
    LABEL_WITHOUT_RUNS = Wording(
        STOP,
        'No run has "{input}" at {labels:names}, whose declared probability is {share:.2g}. '
        "Nothing shows what the simulator does there, and that can change every answer. Add runs "
        "there, with the other inputs drawn as usual, or take it out of the distribution."
        "[[ Values of {others:names} lack runs too.]]",
        explanation="A declared label, or one of a few listed values, is in no run. A surrogate "
        "can only guess what the simulator does there. Add runs that have it, or take it out of "
        "the distribution.",
    )
    ROUNDED_INPUTS = Wording(
        WARNING,
        'The values of {inputs:names} are rounded: "{worst}" has {values} different values, in '
        "steps of {step:.3g}. The intervals assume the continuous distribution, and miss whatever "
        "the simulator does between the steps. If it was given more digits, import those; if it "
        "was given these values, declare them with dist: discrete.",
        explanation="A continuous input is rounded so coarsely that two runs have the same value "
        "more than one time in 30. If the simulator was given more digits, import those. If it "
        "was given just these values, declare the input as discrete.",
    )
    DRAFT = Wording(
        NOTE,
        "The distributions of [[the inputs{all:when}]][[{inputs:names}]] are a draft, fitted to "
        "{runs:,} runs, and the intervals are widened for that. To confirm them, check the file "
        "of inputs, delete its draft: section, and repeat the study or the import.",
        explanation="The inputs' distributions were fitted to the runs, because none were "
        "declared. Such a draft may be a little wrong, and the intervals are widened for that. "
        "Check the study's `inputs.yaml`, correct what you know better, delete its `draft:` "
        "section, and repeat the command.",
    )
    DRAFT_AS_EXACT = Wording(
        NOTE,
        "The distributions are a draft, but these intervals treat them as exact.",
        explanation="These intervals treat drafted distributions as exact. They do not allow for "
        "the error of the draft. Check the distributions before you rely on them.",
    )
    JOINT_DRAFT = Wording(
        WARNING,
        "{inputs:names} depend on each other in a way that no correlation describes. They are "
        'analysed as one group, "{group}", whose values are taken from the runs; no interval is '
        "given for one of them alone. If one is a result of the others, name it in {--outputs} "
        "or {--ignore}.",
        explanation="Some inputs depend on each other in a way that no correlation describes. "
        "They are analysed as one group, whose values are taken from the runs. Check that none of "
        "them is a result of the others. If one is, name it in `--outputs` or `--ignore`.",
    )
    EMPIRICAL_DRAFT = Wording(
        WARNING,
        "No standard distribution fits {inputs:names}, so the values in the runs are used in "
        "place of one. The intervals allow for the error of that, but say nothing about values "
        "beyond those of the runs.",
        explanation="No standard distribution fits an input, so its values in the runs are used "
        "instead. If you know its distribution, declare it in the file of inputs.",
    )
    ONE_GROUP = Wording(
        REFUSAL,
        "{inputs:names} depend on each other in a way that no correlation describes. That group "
        "holds every input, so nothing is left to compare. If one is a result of the others, "
        "name it in {--outputs} or {--ignore}. If you know how they were drawn, give a sampler.",
        explanation="All inputs depend on each other, in a way that no correlation describes. "
        "They would be one group, with nothing to compare it with. If a column is a result of the "
        "others, name it in `--outputs` or `--ignore`. Otherwise describe how they were drawn "
        "with a `ConditionalSampler`, in Python.",
    )
    FAILED_RUNS = Wording(
        WARNING,
        "{failed:,} of {runs:,} runs failed and are left out. The intervals hold for all runs if "
        "runs fail at random, which no test can confirm. If the failed runs had unusual outputs, "
        "the indices do not reflect them.",
        explanation="Failed runs were left out, as `--drop-failed` asked. A run has failed if an "
        "output is empty, NaN, infinite, or a mark that `--failed-value` names. The indices "
        "describe only the runs that succeeded, so rerun the others if you can.",
    )
    FAILURE_DEPENDS_ON_INPUTS = Wording(
        WARNING,
        "{failed:,} of {runs:,} runs failed and are left out, and failure depends on "
        "{inputs:names}. The remaining runs do not follow the declared distribution, so the "
        "intervals are not guaranteed, for the whole range or for the region where runs "
        "succeed. Narrow the ranges to that region, or rerun the failures.",
        explanation="Failed runs were left out, and whether a run fails depends on its inputs. "
        "The remaining runs then follow another distribution, and the intervals are not "
        "guaranteed. Narrow the ranges to where runs succeed, or rerun the failures.",
    )
    FAILURE_MARK = Wording(
        STOP,
        "{outputs:names} {outputs:is/are} exactly [[{usual:g} in some runs, a common mark for a "
        "failed run]][[{value:.12g} in {share:.1%} of the runs, far from the other values]]. "
        "Unless that is a real value, answers that count it describe the failures and not the "
        "simulator.[[ Another such value stands out in {others:names}.]]",
        explanation="An output has a value that looks like the mark of a failed run. It is "
        "exactly -999, 1e30 or the like, or one value such as 0 stands apart from all others. If "
        "that marks a failure, pass `--failed-value` and `--drop-failed`. If it is real, pass "
        "`--accept failure_mark`.",
    )
    BLOWN_UP = Wording(
        STOP,
        '{place}: "{output}" is {value:.12g}, and all [[but {count} of ]]the other runs lie '
        "between {low:.4g} and {high:.4g}. Nearly all the variance comes from that. Unless it is "
        "a real value, answers that count it describe a run that blew up.",
        explanation="One run, or a few, lie 100 times as far out as the rest. They would decide "
        "every index. If they failed, pass `--failed-value` and `--drop-failed`. If they are "
        "real, pass `--accept blown_up`.",
    )
    LONG_TAIL = Wording(
        NOTE,
        "The 5% of the runs at one extreme hold {share:.0%} of the variance of {outputs:names}, "
        "so the indices say mostly what drives those extremes. To ask what moves the whole "
        'distribution, pass <<--index distribution|index="distribution">>.[[ To ask what changes '
        "it by a factor, study the runs with {log:option}]]",
        explanation="The highest or the lowest 5% of the runs hold most of an output's variance. "
        "The indices then tell what drives those extremes. `--index distribution` gives an index "
        "that no outlier decides. For a positive output, `--log` asks what changes it by a factor.",
    )
    OUTPUT_SET_ASIDE = Wording(
        WARNING,
        "{outputs:names} {outputs:has/have} no value in {failed:,}[[ or more{several:when}]] of "
        "{runs:,} runs, and {outputs:is/are} set aside so that the other outputs keep those runs. "
        "To analyse such an output on its own runs, name it alone in {--outputs}, with "
        "{+drop_failed}.",
        explanation="One output has no value in over 5% of the runs, and was set aside. The other "
        "outputs keep those runs. A study with `--drop-failed` analyses it separately.",
    )
