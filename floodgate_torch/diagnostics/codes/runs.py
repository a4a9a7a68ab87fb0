"""The codes about the runs, their design and their distributions."""

from floodgate_torch.diagnostics.diagnostic import NOTE, REFUSAL, STOP, WARNING, Wording


class RunCodes:
    """The runs, their design and their distributions."""

    PAIRED_RUNS = Wording(
        NOTE,
        "Neighbouring runs share inputs, as in a Saltelli design or with repeats, in sets of "
        "{size}. Each set counts as one independent draw.",
        explanation="Neighbouring runs share inputs, as in a Saltelli design or with repeats. "
        "Each set counts as one independent draw.",
    )
    REGROUPED_RUNS = Wording(
        NOTE,
        "Runs share inputs with others, as in a Saltelli design or with repeats, and form "
        "{sets:,} sets of {least:,}[[ to {most:,}]]. Each set counts as one independent draw.",
        explanation="Runs that share inputs were found across the file. Each set counts as one "
        "independent draw.",
    )
    ONE_DESIGN = Wording(
        NOTE,
        "The runs are one design, and count as independent, which is conservative.",
        explanation="The runs are one Latin hypercube or Sobol' sequence, and count as "
        "independent, which is conservative.",
    )
    CHAINED_RUNS = Wording(
        NOTE,
        "Neighbouring runs are alike, as in posterior draws from a Markov chain, so that about "
        "{memory} are worth one. The intervals allow for that.",
        explanation="The runs are posterior draws in their order. Stretches of three times the "
        "chain's memory count as one draw.",
    )
    SHORT_CHAIN = Wording(
        REFUSAL,
        "{place}: neighbouring runs are alike, as in posterior draws from a Markov chain, and "
        "about {memory:,} are worth one. Of {runs:,} runs that leaves too few. Make at least "
        "{fewest} runs, from draws that lie {memory:,} or more apart.@FRESH",
        explanation="Posterior draws are worth fewer than 20 independent ones. Run draws that lie "
        "further apart.",
    )
    LONG_CHAIN = Wording(
        REFUSAL,
        "{place}: neighbouring runs are alike, as in posterior draws from a Markov chain, and "
        "{runs:,} are too many to regroup. Keep one run in every {memory:,} or more.",
        explanation="Posterior draws are too many to regroup in memory. Thin them as the message "
        "says.",
    )
    SEARCH_CURVES = Wording(
        REFUSAL,
        "{place}: the runs follow FAST's search curves, along which all inputs move together, "
        "and are not random draws.@FRESH",
        explanation="The runs follow FAST's curves. Train on them with `--train-only` or "
        "`--extra-runs`, and judge on fresh random runs.",
    )
    QUADRATURE = Wording(
        REFUSAL,
        "{place}: the values of {inputs:names} are quadrature nodes[[ of a sparse grid, or "
        "points of a star design{sparse:when}]]. Without their weights they stand for no "
        "distribution.@FRESH",
        explanation="The runs are quadrature nodes or a sparse grid. Train on them with "
        "`--train-only` or `--extra-runs`, and judge on fresh random runs.",
    )
    TRAINING_ONLY = Wording(
        REFUSAL,
        "{place} holds runs that can train a surrogate, but not vouch for it. Analyse fresh "
        "random runs, {fresh} or more.",
        explanation="These runs were imported with `--train-only`, and cannot vouch for a "
        "surrogate. Analyse fresh random runs.",
    )
    GRID = Wording(
        REFUSAL,
        "{place}: the runs are a grid of {sizes} values of {inputs:names}, not random draws. "
        "@DISCRETE@FRESH",
        explanation="The runs are a grid of a continuous input's values. Declare those values "
        "discrete, as the message offers; a draft does so itself.",
    )
    FEW_LEVELS = Wording(
        REFUSAL,
        "{place}: {inputs:names} has a continuous distribution, but only {values} values in "
        "{runs:,} runs, as in a factorial, Morris or crossed design. @DISCRETE@FRESH",
        explanation="A continuous input has only a few values in the runs. Declare them discrete, "
        "or draw new runs.",
    )
    CROSSED = Wording(
        REFUSAL,
        "{place}: the runs are a crossed design: {scenarios:,} scenarios, each with the same "
        "{values:,} values of {inputs:names}. Those are {values:,} draws from its distribution, "
        "not {runs:,}, and every run shares inputs with many others. @DISCRETE@FRESH",
        explanation="Every scenario has the same values of some input, which are then only a few "
        "draws. Declare them discrete, or draw new runs.",
    )
    NESTED = Wording(
        REFUSAL,
        "{place}: {inputs:names} takes only {values:,} values in {runs:,} runs, as in a nested "
        "design, and at least {fewest} independent draws are needed. @DISCRETE@FRESH",
        explanation="An input takes too few values, each shared by many runs. Declare them "
        "discrete, or draw new runs.",
    )
    ONE_AT_A_TIME = Wording(
        REFUSAL,
        "[[{place}: ]]Most runs keep each input at one base value, as in a one-at-a-time "
        "design. Such runs say nothing of the rest of the inputs' range.@FRESH",
        explanation="Most runs keep each input at a base value, and say nothing of the rest of "
        "the space. Draw new runs.",
    )
    CHAIN = Wording(
        REFUSAL,
        '{place}: the {runs:,} runs share so many values[[ ("{input}" is {value:.12g} in '
        "{count:,} of them)]] that they are worth about {draws:.0f} independent ones, as in a "
        "chain or a search, and {fewest} are needed. Keep only runs that were drawn "
        "apart.@FRESH",
        explanation="The runs share so many values that they are worth under 20 independent ones, "
        "as after a search. Draw new runs.",
    )
    SEARCH = Wording(
        REFUSAL,
        "{place}: [[the runs close in on one point, in {inputs:names}]][[the runs hand values down "
        "to each other{inherited:when}]], as those of an optimiser or a calibration do. They are "
        "not random draws, so no interval can rest on them.[[ If they are random draws that were "
        "only sorted, shuffle the rows.{inputs:when}]]\nThey can help to train a surrogate, as "
        "extra runs. With the distributions in inputs.yaml, draw {fresh} fresh runs:\n  "
        "<<floodgate sample --inputs inputs.yaml --runs {fresh} --out fresh.csv|"
        "fg.Inputs.from_file('inputs.yaml').sample({fresh})>>\n"
        "Add their outputs, and study both:\n  "
        "<<floodgate study fresh.csv --inputs inputs.yaml --extra-runs {file} --out fresh-study|"
        "fg.study(fresh, inputs='inputs.yaml', extra_runs=these_runs)>>",
        explanation="The runs were chosen by their predecessors' outputs, as by an optimiser. "
        "Pass them as `--extra-runs` to a study of fresh random runs.",
    )
    REPEATED_RUNS = Wording(
        REFUSAL,
        "{place}: some runs repeat the inputs of others (for example runs {first} and "
        "{second}), so they are not independent. Import them again with {+drop_repeats}, which "
        "keeps the first.",
        explanation="Runs with the same inputs and outputs are scattered through the file. "
        "`--drop-repeats` keeps the first of each.",
    )
    SCATTERED_BLOCKS = Wording(
        REFUSAL,
        "{place}: some runs share most inputs with others[[ (for example runs {first} and "
        "{second})]], as in a Saltelli or one-at-a-time design, but do not stand together in "
        "equal blocks. Put the rows of each block next to each other, or keep only one row of "
        "each.",
        explanation="Runs share inputs, and cannot be regrouped. Put the rows of each block "
        "together.",
    )
    WRONG_DISTRIBUTION = Wording(
        STOP,
        "The runs do not follow the declared distribution of {inputs:names}: {found:.1%} of "
        '"{worst}" lies below the {expected:.1%} quantile of {distribution}. @CONSEQUENCE',
        explanation="An input's values in the runs do not follow its declared distribution. Every "
        "index depends on the distributions, so declare the one that the runs have, or pass "
        "`--redraft`.",
    )
    RANGE_NOT_REACHED = Wording(
        STOP,
        'No run comes near the {end} end of "{input}", {declared:.12g}, though {share:.0%} of '
        "{distribution} lies beyond the last one. Correct the range, or add runs there. "
        "@CONSEQUENCE",
        explanation="No run comes near a declared end of an input's range, so nothing checks the "
        "surrogate there. Correct the range, add runs, or pass `--redraft`.",
    )
    WRONG_DEPENDENCE = Wording(
        STOP,
        'The dependence between {inputs:names} is not the declared one: "{first}" and '
        '"{second}" [[have rank correlation {found:.2f}, where it should be '
        "{declared:.2f}]][[depend on each other, though not in a trend{no_trend:when}]]. "
        "@CONSEQUENCE",
        explanation="Two inputs depend on each other in the runs otherwise than was declared. "
        "Declare the correlation that the runs have, or pass `--redraft`.",
    )
    CLIPPED_INPUTS = Wording(
        STOP,
        "The values of {inputs:names} pile up at their ends, as when draws are clipped: "
        '"{inputs[0]}" has {piles}, which {distribution} does not give. This fits better: '
        "{better}. @CONSEQUENCE",
        explanation="Values pile up at the ends of a range. Declare the distribution that the "
        "message offers, with its `clip`, or pass `--redraft`.",
    )
    SLIGHT_DEPARTURE = Wording(
        WARNING,
        "The runs depart slightly from the declared distributions of {inputs:names}: by at most "
        "{share:.0%} of the runs, or {correlation:g} in a correlation. The intervals are for the "
        "declared distributions.",
        explanation="Very many runs show a departure from the declared distributions that is too "
        "small to stop a study. The runs only measure the surrogate's error, which it hardly "
        "changes.",
    )
    LABEL_WITHOUT_RUNS = Wording(
        STOP,
        'No run has "{input}" at {labels:names}, whose declared probability is {share:.2g}. '
        "Nothing shows what the simulator does there, and that can change every answer. Add runs "
        "there, with the other inputs drawn as usual, or take it out of the distribution."
        "[[ Values of {others:names} lack runs too.]]",
        explanation="A declared label, or one of a few listed values, is in no run. A surrogate "
        "can only guess what it does. Run it, or take it out of the distribution.",
    )
    ROUNDED_INPUTS = Wording(
        WARNING,
        'The values of {inputs:names} are rounded: "{worst}" has {values}, in steps of '
        "{step:.3g}. The intervals assume the continuous distribution, and miss whatever the "
        "simulator does between the steps. If it was given more digits, import those; if it was "
        "given these values, declare them with dist: discrete.",
        explanation="A continuous input is rounded to fewer than about 30 values. Import more "
        "digits, or declare it discrete if the simulator was given just those values.",
    )
    DRAFT = Wording(
        NOTE,
        "The distributions of [[the inputs{all:when}]][[{inputs:names}]] are a draft, fitted to "
        "{runs:,} runs, and the intervals count their error. To confirm them, check the file "
        "of inputs, delete its draft: section, and repeat the study or the import.",
        explanation="The distributions were fitted to the runs, and the intervals are widened by "
        "their error. Check `inputs.yaml`, delete its `draft:` section, and repeat the study.",
    )
    DRAFT_AS_EXACT = Wording(
        NOTE,
        "The distributions are a draft. These intervals take them as exact.",
        explanation="These intervals take drafted distributions as exact, and do not allow for "
        "their error.",
    )
    JOINT_DRAFT = Wording(
        WARNING,
        "{inputs:names} depend on each other in a way that no correlation describes. They are "
        'analysed as one group, "{group}", whose values are taken from the runs; no interval is '
        "given for one of them alone. If one is a result of the others, name it in {--outputs} "
        "or {--ignore}.",
        explanation="No correlation describes the dependence among some inputs. They become one "
        "group, drawn from the runs' own rows. Check that none of them is a result.",
    )
    EMPIRICAL_DRAFT = Wording(
        WARNING,
        "No standard distribution fits {inputs:names}, so the spread of its values in the runs "
        "stands in for one. The intervals count that error, but say nothing of values beyond "
        "those.",
        explanation="No standard distribution fits an input, and the runs' own values stand in "
        "for one. Declare it if you know it.",
    )
    ONE_GROUP = Wording(
        REFUSAL,
        "{inputs:names} depend on each other in a way that no correlation describes. That group "
        "holds every input, so nothing is left to compare. If one is a result of the others, "
        "name it in {--outputs} or {--ignore}. If you know how they were drawn, give a sampler.",
        explanation="All inputs depend on each other, so nothing is left to compare. Check for "
        "results among the columns, or give a sampler.",
    )
    FAILED_RUNS = Wording(
        WARNING,
        "{failed:,} of {runs:,} runs failed and are left out. The intervals hold for all runs if "
        "runs fail at random, which no test can confirm. If the failed runs had unusual outputs, "
        "the indices do not reflect them.",
        explanation="Runs were left out by `--drop-failed`. Without that flag, NaN, infinity, "
        "empty cells and `--failed-value` are an error. Rerun them if you can.",
    )
    FAILURE_DEPENDS_ON_INPUTS = Wording(
        WARNING,
        "{failed:,} of {runs:,} runs failed and are left out, and failure depends on "
        "{inputs:names}. The remaining runs do not follow the declared distribution, so the "
        "intervals are not guaranteed, for the whole range or for the region where runs "
        "succeed. Narrow the ranges to that region, or rerun the failures.",
        explanation="Failures cluster in the inputs that are named, so the remaining runs follow "
        "another distribution and the intervals are not guaranteed. Narrow the ranges to where "
        "runs succeed, or rerun the failures.",
    )
    FAILURE_MARK = Wording(
        STOP,
        "{outputs:names} [[is exactly {usual:g}, a common mark for a failed run]][[is exactly "
        "{value:.12g} in {share:.1%} of the runs, apart from its other values]]. Unless that is a "
        "real value, answers that count it describe the failures and not the simulator."
        "[[ Another such value stands out in {others:names}.]]",
        explanation="An output is exactly -999, 1e30 or the like, or has one value such as 0 "
        "apart from its others. If that marks a failure, pass `--failed-value` and "
        "`--drop-failed`. If it is real, pass `--accept failure_mark`.",
    )
    BLOWN_UP = Wording(
        STOP,
        '{place}: "{output}" is {value:.12g}, and all [[but {count} of ]]the other runs lie '
        "between {low:.4g} and {high:.4g}. That holds nearly all the variance. Unless it is a real "
        "value, answers that count it describe a run that blew up.",
        explanation="One run, or a few, lie 100 times as far out as the rest, and decide every "
        "index. If they failed, pass `--failed-value` and `--drop-failed`. If they are real, pass "
        "`--accept blown_up`.",
    )
    LONG_TAIL = Wording(
        NOTE,
        "One tail of 5% of the runs holds {share:.0%} of the variance of {outputs:names}, so its "
        "indices say mostly what drives that tail. To ask what moves the whole distribution, pass "
        '<<--index distribution|index="distribution">>.[[ To ask what changes it by a factor, '
        "study the runs with {log:option}]]",
        explanation="The highest or the lowest 5% of the runs hold most of an output's variance, "
        "and so decide its indices. No outlier decides `--index distribution`. For a positive "
        "output, `--log` asks what changes it by a factor.",
    )
    OUTPUT_SET_ASIDE = Wording(
        WARNING,
        "{outputs:names} has no value in {failed:,}[[ or more{several:when}]] of {runs:,} runs, "
        "and is set aside so that the other outputs keep those runs. To analyse it on its own "
        "runs, name it alone in {--outputs}, with {+drop_failed}.",
        explanation="One output alone fails in over 5% of the runs. The others keep their runs. "
        "`study --drop-failed` analyses it apart.",
    )
