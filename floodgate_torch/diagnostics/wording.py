"""Every diagnostic, with its severity and its words. `worded` explains the templates."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from enum import Enum
from typing import Any

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.limits import FRESH_RUNS
from floodgate_torch.basics.settings import Given
from floodgate_torch.basics.spelling import repeated_with
from floodgate_torch.diagnostics.diagnostic import Diagnostic, Severity, plain_fact, worded

#: A refusal is raised before any costly work, and never stored.
_WARNING, _NOTE, _REFUSAL = "warning", "note", "warning"
#: What several messages share. A template names one as @NAME.
_PHRASES = {
    "CONSEQUENCE": "The intervals assume the declared distributions and may be wrong until those "
    "are corrected.",
    "FRESH": "\nSuch runs can train a surrogate, once imported with their distributions and "
    "{+train_only}, but not vouch for it. "
    f"{FRESH_RUNS} fresh random runs would. With the distributions in inputs.yaml:\n  "
    f"<<floodgate sample --inputs inputs.yaml --runs {FRESH_RUNS} --out fresh.csv|"
    f"fg.Inputs.from_file('inputs.yaml').sample({FRESH_RUNS})>>",
    "NOISE": 'The {share:.0%} of the variance of "{output}" that the surrogate misses looks like '
    "noise.",
    "REPEAT": "To tell, make these runs once more, with new seeds, and add them: {runs}.",
    "DISCRETE": "If just these values matter, declare them:{declared}",
    "REPLACE": "[[Choose another {--out}, or pass {+overwrite} to replace them."
    "{from_options:when}]][[To train on that file as it is, pass it as {--data}. Otherwise move "
    "it, or change data: in the config.{from_config:when}]]",
}


class Code(Enum):
    """Call one with its facts. Its name in lower case is stored, and so never changes."""

    # fmt: off
    # Reading tables.
    LEGACY_ENCODING = _NOTE, (
        '{place} is not UTF-8; its names were read as {encoding} (see {--encoding}).'
    )
    LEGACY_ENCODING_OF_SETTINGS = _WARNING, (
        '{place} is not UTF-8, and was read as {encoding}. If "{line}" looks garbled, save the '
        'file as UTF-8.'
    )
    LINE_SKIPPED = _NOTE, '{place}: line {line} was taken as {kind}.'
    CUT_LAST_LINE = _NOTE, (
        '{place}: line {line} was set aside, as it has no end and looks cut. If it is whole, end '
        'it with a newline.'
    )
    SUMMARY_ROWS = _NOTE, (
        '{place}: set aside, as a summary of the other rows: {unit} {lines}[[ and {more:,} '
        'more]].'
    )
    TRANSPOSED = _NOTE, '{place} has one column for each run.'
    UNUSED_NAMES = _NOTE, "{place} holds the names {names:names}, which are not the inputs' names."
    UNREADABLE_NAMES = _NOTE, (
        "{place} may hold names, but they cannot be read. Save them as plain text.[[ It is a "
        "MATLAB string or another object; cellstr(names) makes it plain.{matlab:when}]]"
    )
    INPUTS_NAMED = _NOTE, (
        '{place} has no names. Its inputs are x1, x2 and so on[[, and the last {outputs:names}]].'
    )
    INPUTS_BY_POSITION = _NOTE, (
        '{place} has no names; its columns were taken in the order of the inputs.'
    )
    JOINED = _NOTE, (
        '{place} was joined to {other} on "{key}".[[ It has no row for {missing:names}.]]'
    )
    LONG_TABLE = _NOTE, (
        '{place} has a row for each run and {keys:names}. Its {rows:,} rows became {runs:,} runs, '
        'with {steps:,} values of {names:names} each.'
    )
    COLUMNS_NUMBERED = _NOTE, '{count} columns are called "{name}", and became {names:names}.'
    UNIT_READ = _NOTE, '{names:names}: 1{unit} was read as {factor:g}.'
    STATUS_COLUMN = _NOTE, (
        '"{name}" differs between runs. If it says which failed, pass {failed_values:option}.'
    )
    NO_OUTPUT_NAMED = _NOTE, (
        'No output was named, so any column was taken for an input unless it looks like a result.'
    )
    SET_ASIDE = _NOTE, (
        "Set aside, as {evidence}[[ ({sources:names})]]: {names:names}.[[ The indices hold at "
        "those values.{constant:when}]][[ To analyse it, name it in {--outputs}. If it is an "
        "input, name it in {--keep}.{result:when}]]"
    )
    TAKEN_AS_INPUT = _NOTE, (
        '{names:names} is an input in spite of its name, as it affects the output. If it is none, '
        'name it in {--ignore}.'
    )
    SWITCHED_INPUT = _NOTE, (
        '"{name}" is empty in just the {runs:,} runs in which "{switch}" switches it off. They '
        'count, with values that can have no effect.'
    )
    EVENT_OUTPUT = _NOTE, (
        '"{name}" is an event: 1 stands for "{labels[1]}", and 0 for "{labels[0]}".'
    )
    LOGARITHM = _NOTE, (
        'The indices are those of the natural logarithm of {outputs:names}, and not of the output '
        'itself.'
    )
    MAY_MARK_FAILURE = _REFUSAL, (
        '{place}: "{name}" may say which runs failed. Where it is {levels:names}, [[the output is '
        'always {value:.12g}]][[the output is unlike that of the other runs{differs:when}]]. '
        'Which is it?{choices}'
    )
    MAY_BE_AN_INPUT = _REFUSAL, (
        '{place}: "{name}" is named like a record of the run, but tells part of the output that '
        'the inputs do not. Which is it?{choices}'
    )
    MAY_BE_DERIVED = _REFUSAL, (
        '{place}: {names:names} determine each other, and their values do not show which was '
        'computed from the others. Which was it?{choices}'
    )
    REPEATS_DROPPED = _NOTE, '{runs:,} runs that repeat the inputs of others were dropped.'
    OUTPUT_LACKS_VALUES = _NOTE, '{outputs:names} has no value in {failed:,} of {runs:,} runs.'
    UNFINISHED = _NOTE, 'Only {runs:,} of the {planned:,} planned runs are finished.'
    UNCODED_NOTE = _NOTE, '{text}'
    UNCODED_WARNING = _WARNING, '{text}'

    # How the runs were made.
    PAIRED_RUNS = _NOTE, (
        'Neighbouring runs share inputs, as in a Saltelli design or with repeats, in sets of '
        '{size}. Each set counts as one independent draw.'
    )
    REGROUPED_RUNS = _NOTE, (
        'Runs share inputs with others, as in a Saltelli design or with repeats, and form '
        '{sets:,} sets of {least:,}[[ to {most:,}]]. Each set counts as one independent draw.'
    )
    ONE_DESIGN = _NOTE, 'The runs are one design, and count as independent, which is conservative.'
    CHAINED_RUNS = _NOTE, (
        'Neighbouring runs are alike, as in posterior draws from a Markov chain, so that about '
        '{memory} are worth one. The intervals allow for that.'
    )
    SHORT_CHAIN = _REFUSAL, (
        '{place}: neighbouring runs are alike, as in posterior draws from a Markov chain, and '
        'about {memory:,} are worth one. Of {runs:,} runs that leaves too few. '
        'Make at least {fewest} runs, from draws that lie {memory:,} or more apart.'
        '@FRESH'
    )
    LONG_CHAIN = _REFUSAL, (
        '{place}: neighbouring runs are alike, as in posterior draws from a Markov chain, and '
        '{runs:,} are too many to regroup. Keep one run in every {memory:,} or more.'
    )
    SEARCH_CURVES = _REFUSAL, (
        "{place}: the runs follow FAST's search curves, along which all inputs move together, and "
        'are not random draws.@FRESH'
    )
    QUADRATURE = _REFUSAL, (
        '{place}: the values of {inputs:names} are quadrature nodes[[ of a sparse grid, or points '
        'of a star design{sparse:when}]]. Without their weights they stand for no distribution.'
        '@FRESH'
    )
    TRAINING_ONLY = _REFUSAL, (
        '{place} holds runs that can train a surrogate, but not vouch for it. Analyse fresh '
        'random runs, {fresh} or more.'
    )
    GRID = _REFUSAL, (
        '{place}: the runs are a grid of {sizes} values of {inputs:names}, not random draws. '
        '@DISCRETE@FRESH'
    )
    FEW_LEVELS = _REFUSAL, (
        '{place}: {inputs:names} has a continuous distribution, but only {values} values in '
        '{runs:,} runs, as in a factorial, Morris or crossed design. @DISCRETE@FRESH'
    )
    CROSSED = _REFUSAL, (
        '{place}: the runs are a crossed design: {scenarios:,} scenarios, each with the same '
        '{values:,} values of {inputs:names}. Those are {values:,} draws from its distribution, '
        'not {runs:,}, and every run shares inputs with many others. @DISCRETE@FRESH'
    )
    NESTED = _REFUSAL, (
        '{place}: {inputs:names} takes only {values:,} values in {runs:,} runs, as in a nested '
        'design, and at least {fewest} independent draws are needed. @DISCRETE@FRESH'
    )
    ONE_AT_A_TIME = _REFUSAL, (
        '[[{place}: ]]Most runs keep each input at one base value, as in a one-at-a-time design. '
        "Such runs say nothing of the rest of the inputs' range.@FRESH"
    )
    CHAIN = _REFUSAL, (
        '{place}: the {runs:,} runs share so many values[[ ("{input}" is {value:.12g} in '
        '{count:,} of them)]] that they are worth about {draws:.0f} independent ones, as in a '
        'chain or a search, and {fewest} are needed. Keep only runs that were drawn apart.@FRESH'
    )
    REPEATED_RUNS = _REFUSAL, (
        '{place}: some runs repeat the inputs of others (for example runs {first} and {second}), '
        'so they are not independent. Import them again with {+drop_repeats}, which keeps the '
        'first.'
    )
    SCATTERED_BLOCKS = _REFUSAL, (
        '{place}: some runs share most inputs with others[[ (for example runs {first} and '
        '{second})]], as in a Saltelli or one-at-a-time design, but do not stand together in '
        'equal blocks. Put the rows of each block next to each other, or keep only one row of '
        'each.'
    )

    # The runs against the distribution of the inputs.
    WRONG_DISTRIBUTION = _WARNING, (
        'The runs do not follow the declared distribution of {inputs:names}: {found:.1%} of '
        '"{worst}" lies below the {expected:.1%} quantile of {distribution}. @CONSEQUENCE'
    )
    RANGE_NOT_REACHED = _WARNING, (
        'No run comes near the {end} end of "{input}", {declared:.12g}, though {share:.0%} of '
        '{distribution} lies beyond the last one. Correct the range, or add runs there. '
        '@CONSEQUENCE'
    )
    WRONG_DEPENDENCE = _WARNING, (
        'The dependence between {inputs:names} is not the declared one: "{first}" and "{second}" '
        '[[have rank correlation {found:.2f}, where it should be '
        '{declared:.2f}]][[depend on each other, though not in a trend{no_trend:when}]]. '
        '@CONSEQUENCE'
    )
    SURROGATE_VARIES_OTHERWISE = _WARNING, (
        'The surrogate varies differently over the runs than under the declared distribution, '
        '[[when {targets:names} is redrawn]][[overall (most of all when "{worst}" is redrawn)]]. '
        'The distribution does not fit the runs, or they were selected. @CONSEQUENCE'
    )
    CLIPPED_INPUTS = _WARNING, (
        'The values of {inputs:names} pile up at their ends, as when draws are clipped: '
        '"{inputs[0]}" has {piles}, which {distribution} does not give. This fits better: '
        '{better}. @CONSEQUENCE'
    )
    ROUNDED_INPUTS = _WARNING, (
        'The values of {inputs:names} are rounded: "{worst}" has {values}, in steps of '
        '{step:.3g}. The intervals assume the continuous distribution, and miss whatever the '
        'simulator does between the steps. If it was given more digits, import those; if it was '
        'given these values, declare them with dist: discrete.'
    )
    DRAFT = _NOTE, (
        'The distributions of [[the inputs{all:when}]][[{inputs:names}]] are a draft, fitted to '
        '{runs:,} runs, and the intervals count their error. To confirm them, check the file of '
        'inputs, delete its draft: section, and repeat the study or the import.'
    )
    DRAFT_AS_EXACT = _NOTE, 'The distributions are a draft. These intervals take them as exact.'
    JOINT_DRAFT = _WARNING, (
        '{inputs:names} depend on each other in a way that no correlation describes. They are '
        'analysed as one group, "{group}", whose values are taken from the runs; no interval is '
        'given for one of them alone. If one is a result of the others, name it in {--outputs} or '
        '{--ignore}.'
    )
    EMPIRICAL_DRAFT = _WARNING, (
        'No standard distribution fits {inputs:names}, so the spread of its values in the runs '
        'stands in for one. The intervals count that error, but say nothing of values beyond those.'
    )
    ONE_GROUP = _REFUSAL, (
        '{inputs:names} depend on each other in a way that no correlation describes. That group '
        'holds every input, so nothing is left to compare. If one is a result of the others, name '
        'it in {--outputs} or {--ignore}. If you know how they were drawn, give a sampler.'
    )

    # Outputs, and runs that failed.
    FAILED_RUNS = _WARNING, (
        '{failed:,} of {runs:,} runs failed and are left out. The intervals hold if runs fail at '
        'random, and no link to an input was found. If the failed runs had unusual outputs, the '
        'indices do not reflect them.'
    )
    FAILURE_DEPENDS_ON_INPUTS = _WARNING, (
        '{failed:,} of {runs:,} runs failed and are left out, and failure depends on '
        '{inputs:names}. The remaining runs do not follow the declared distribution, so the '
        'intervals are not guaranteed, for the whole range or for the region where runs succeed. '
        'Narrow the ranges to that region, or rerun the failures.'
    )
    FAILURE_MARK = _WARNING, (
        '{outputs:names} [[reaches exactly {usual:g}, a common mark for a failed run. If it is '
        'one]][[is exactly {value:.12g} in {share:.1%} of the runs, apart from its other values. '
        'If that marks a failed run]], import the runs again with {failed_values:option}.[[ '
        'Another such value stands out in {others:names}.]]'
    )
    BLOWN_UP = _WARNING, (
        '{place}: "{output}" is {value:.12g}, and all [[but {count} of ]]the other runs lie '
        'between {low:.4g} and {high:.4g}. That holds nearly all the variance. If the run blew '
        'up, add {failed_values:option}<< |, >>{+drop_failed}'
    )
    LONG_TAIL = _NOTE, (
        'The highest 5% of the runs hold {share:.0%} of the variance of {outputs:names}, so its '
        'indices say mostly what drives those. To ask what changes it by a factor, study the runs '
        'with {log:option}'
    )
    OUTPUT_SET_ASIDE = _WARNING, (
        '{outputs:names} has no value in {failed:,}[[ or more{several:when}]] of {runs:,} runs, '
        'and is set aside so that the other outputs keep those runs. To analyse it on its own '
        'runs, name it alone in {--outputs}, with {+drop_failed}.'
    )
    ANALYSED_APART = _NOTE, (
        '{outputs:names} often has no value, and was analysed apart, on {runs:,} runs.[[ Its '
        "verdicts hold together, but not together with the others'.{screened:when}]]"
    )
    NOISY = _WARNING, (
        'The same inputs gave different outputs, so the simulator is stochastic (or an input is '
        'missing). Each interval then spans two values: the share of the variance that the input '
        "causes through the mean response, and that share plus the noise's. With repeats at 10 or "
        'more points, the noise is measured and taken out.'
    )
    NOISE_SHARE = _NOTE, (
        'The simulator is noisy: repeats at {points:,} points show that chance makes {lower:.1%} '
        'to {upper:.1%} of the variance of "{output}"[[, and some of that of {others:names}]]. '
        '[[The indices are shares of the whole variance, and leave that part out. For shares of '
        "the mean response's variance, add {+mean_response}.{whole:when}]][[The indices are those "
        'of the mean response.{mean:when}]][[ The size of the noise depends on {inputs:names}, '
        'which no index counts.]]'
    )
    SHARED_SEEDS = _WARNING, (
        'The first repeats of all points are alike, and so are the second, as when they share '
        'their seeds. Then they average out no noise of {outputs:names}, and the intervals can be '
        'wrong. Give every run its own seed, or declare the seed as a categorical input.'
    )
    LIKELY_NOISE = _NOTE, '@NOISE If it is, it sits in every upper end, and stays there. @REPEAT'
    NOISE_IN_PAIRS = _WARNING, (
        '@NOISE If it is, pairs of runs have added it to every total index, and inputs that do '
        'nothing seem to matter. @REPEAT'
    )
    NO_REPEATS = _REFUSAL, (
        '{+mean_response} needs repeated runs at {fewest} or more points, to tell the mean from '
        'the noise. Add such runs, or simulate with {replicates:option}.'
    )
    PAIRS_USED = _NOTE, (
        'Pairs of runs that differ in just one target narrow the intervals of {targets:names}.'
    )
    EXTRA_RUNS = _NOTE, (
        '{runs:,} extra runs helped to fit the surrogate. No interval rests on them.'
    )
    CONSTANT_OUTPUT = _WARNING, (
        '{outputs:names} is constant in these runs. Its indices are undefined, and given as [0, '
        '1].'
    )
    VARIANCE_NOT_POSITIVE = _WARNING, (
        'The estimated variance of {outputs:names} is not positive, so [0, 1] is given.'
    )

    # The surrogate.
    USELESS_SURROGATE = _WARNING, (
        'The surrogate is no better than a constant for {outputs:names}, so the intervals say '
        "little. Check its inputs' order and units, or train it on more runs."
    )
    RARE_ERRORS = _WARNING, (
        "Just {runs} runs carry most of the surrogate's error for {outputs:names}. Such rare "
        'cases make the intervals less sure than stated. Check those runs, add more, or analyse a '
        'transform of the output, such as its logarithm.'
    )
    FITTED_TO_RUNS = _WARNING, (
        "The surrogate's errors for {outputs:names} look like those on runs that it was fitted "
        'to. If it was, the intervals are too narrow and may be wrong. Analyse runs that it never '
        'saw, or let fg.train cross-fit them: fg.train(runs, model=estimator).'
    )
    FLAT_SURROGATE = _WARNING, (
        'The surrogate of "{output}" is flat at a {end} of {value:.6g}, in {share:.2%} of the '
        "inputs' range, and the runs do not show that the simulator stops there too. If it goes "
        'on, the intervals can be wrong. Remove the {end}, or add runs.'
    )
    EXACT_SURROGATE = _NOTE, (
        'The surrogate gives {outputs:names} exactly. That is right if it is the simulator '
        'itself; if it was made to pass through these runs, the intervals are void.'
    )
    OTHER_SIMULATOR = _WARNING, (
        'The surrogate was trained on "{trained_on}", but these runs come from "{simulator}". The '
        'intervals describe the latter, and may be wide.'
    )
    SEEN_RUNS_LEFT_OUT = _NOTE, '{runs:,} runs that the surrogate has seen were left out.'
    EXTRAPOLATION = _WARNING, (
        '{rows:,} of these rows lie outside the runs that the surrogate saw, in {inputs:names}: '
        '"{inputs[0]}" is {value:.6g}, and the runs have {low:.6g} to {high:.6g}. No run vouches '
        'for a prediction there.'
    )
    ESTIMATOR_NOT_SAVED = _REFUSAL, (
        'A checkpoint runs no code, so this one holds the record of a fit of {estimator}, but not '
        'the fitted estimators. To get them back, repeat fg.train(runs, model=estimator) with '
        'the same seed.'
    )

    # The device.
    GPU_UNUSABLE = _WARNING, 'The CPU is used, as {device} fails ({error}).'
    MODULE_ON_CPU = _NOTE, (
        'Your module runs on the CPU, as it fails on {device} ({error}). Keep its tensors in '
        'parameters or buffers, and use only torch in it.'
    )
    MODULE_FAILS = _REFUSAL, 'Your module fails on {device} ({error}), and on the CPU ({on_cpu}).'
    DEVICE_FULL = _REFUSAL, '{full} is out of memory ({error}). Free some, or use {device:option}.'

    # The analysis.
    PLUGIN_METHOD = _WARNING, (
        'The method plugin gives the indices of the surrogate, the fitted stand-in. Its intervals '
        "do not cover the simulator's indices."
    )
    FEW_RUNS = _WARNING, (
        'Only {runs:,} runs[[ in {sets} independent sets]] were analysed. The intervals were '
        'tested from {tested_runs} runs and {tested_sets} independent sets up; with fewer, they '
        'may miss more often than stated.'
    )
    FEW_DRAWS = _WARNING, (
        'The {runs:,} runs share inputs, and are worth only about {draws:.0f} independent ones. '
        'The intervals were checked from {tested_runs} up; they may miss more often than stated.'
    )
    FEW_RUNS_FOR_CLASSIC = _WARNING, (
        'With {runs:,} runs, the method classic may miss more often than stated if the output is '
        'skewed. The default method does better at this size.'
    )
    CLASSIC_METHOD = _NOTE, (
        'The method is classic, which gives wider intervals than the default: {inputs:names} has '
        'no distribution, so fresh points cannot be drawn.'
    )
    FEW_POINTS = _NOTE, (
        'Exploring the surrogate stopped at {points:,} points, which makes {share:.0%} of the '
        "intervals' width. More need no new run: add {anchor_points:option}"
    )
    PAIRS_CHOSEN = _NOTE, (
        'Of {pairs:,} pairs, these are the {chosen} that act together most in the surrogate; '
        '{left_out:,} were left out. To ask for others, name their inputs with {--targets}.'
    )
    NO_INTERACTIONS = _NOTE, (
        '{targets:names} depends on other inputs, and so has no interactions. Take correlated '
        'inputs together, with {groups:option}.'
    )
    SIMULATOR_RUNS = _NOTE, 'The simulator was run {runs:,} times.'
    PICTURE_FAILED = _WARNING, 'Could not draw {picture} ({error}). No number is affected.'

    # Derived outputs, narrower ranges and maps.
    WRONG_EXPRESSION = _REFUSAL, (
        '{--derive}, at character {position}: {reason}\n  {text}\n  {pointer}'
    )
    UNDEFINED_EXPRESSION = _REFUSAL, (
        '{text} comes to {value} in run {run}. It must be a number in every run.'
    )
    EVENT_NOT_REACHED = _WARNING, (
        '[[No run{never:when}]][[Every run{always:when}]] has the event "{output}", so it has no '
        'indices. With {confidence:g}% confidence its probability is [[below{never:when}]]'
        '[[above{always:when}]] {bound:.3g}. Ask of a limit that more runs cross, or add runs.'
    )
    RARE_EVENT = _WARNING, (
        'Only {runs:,} runs [[have{rare:when}]][[lack{common:when}]] the event "{output}", so its '
        'indices rest on very little. Ask of a limit that more runs cross, or add runs.'
    )
    DEPENDENT_RANGE = _REFUSAL, (
        '"{name}" cannot be given a narrower range, as it depends on {others:names}, whose '
        'distribution would change with it. {--within} takes only independent inputs.'
    )
    TOO_FEW_WITHIN = _REFUSAL, (
        'Only {runs:,} usable runs lie in the range of {--within}, and at least {fewest} are '
        'needed. Widen it, or add runs.'
    )
    OUTPUTS_APART = _REFUSAL, (
        '{question} needs {outputs:names} from the same runs, but they fail in different ones. '
        'Study just those with {--outputs}, from a table of the runs that have them all.'
    )
    SUMMARIES_FROM_RUNS = _NOTE, (
        'Means and quantiles come from the runs alone, and describe the inputs that those have.'
    )
    ARRAYS_UNUSED = _NOTE, (
        '{names:names} has several values for each run, and is analysed only if it is named, as '
        'in {outputs:option}.'
    )
    MAP_READ = _NOTE, (
        '"{name}" is a map over {dims:names} with {cells:,} cells[[, and {masked:,} more that are '
        'masked]]. They count [[by the array "{areas}"]][[by their area on a sphere'
        '{latitude:when}]][[equally{equal:when}]]; see {--weights}.[[ The array "{mask}" is not '
        'applied. To leave out the cells where it is 0, pass {mask:option}.]]'
    )

    # Making runs, and the folder of a study.
    UNUSED_INPUTS = _WARNING, (
        'Neither the command nor a template holds {inputs:names}, so the program never sees that, '
        'and its index will be 0.'
    )
    NO_EFFECT = _WARNING, (
        '{inputs:names} has no effect at all that these runs show, and may not reach the program. '
        'Check how it is spelled there, and that the program reads that file.<< floodgate '
        'simulate --check shows one run.|>>'
    )
    TEMPLATES_FOUND = _NOTE, 'Filled for each run, as templates in the folder: {names:names}.'
    WRONG_FORMAT = _REFUSAL, (
        "{field} cannot show {value}. Formats are Python's: 10.5f, 12.4e or .6g for a number, 5d "
        'for an input that is declared as an integer, 8s for a label, and yes/no for true or false.'
    )
    FIELD_TOO_NARROW = _REFUSAL, (
        '{field} is too narrow for {text}, which would shift the columns after it. Widen it, or '
        'give it fewer digits. If the columns do not matter, leave out the width.'
    )
    TOO_FEW_DIGITS = _REFUSAL, (
        '{field} would show {value:.12g} as {shown:.12g}, and so change how that input varies. '
        'Give it more digits, or an exponent, as in 12.5e.'
    )
    FEW_DIGITS = _WARNING, (
        '{field} shows {value:.12g} as {shown:.12g}, which leaves that input few values. The '
        'intervals would miss what the simulator does between them. Give it more digits.'
    )
    UNCLEAR_OUTPUT = _REFUSAL, (
        'Run {run} {reason}.[[\n{text}]][[\nIf a series has other steps in each run, give its '
        'times beside it, choose common ones with {--at}, and start afresh with {+overwrite}.'
        '{steps:when}]][[\nIts files are in {folder}.]][[\nIf this run is an exception, repeat the '
        '<<command|call>>, and it counts as failed.{later:when}]]'
    )
    CHECK_FAILED = _REFUSAL, 'The run {reason}.[[ Its files are in {folder}.]]'
    NO_WORKERS = _WARNING, 'The cluster has no worker. We wait, and the runs start when one joins.'
    WAITING_FOR_RUNS = _NOTE, 'Another command is making {place}. We wait for it.'
    SETTING_LOST = _REFUSAL, (
        '{name} was set before the call, and cannot be sent to another process. Set it inside the '
        'function, or pass isolate=False and no timeout.'
    )
    SIMULATION_FAILED = _WARNING, (
        '{runs:,} runs failed and are recorded as such. The first {reason}. Their reasons are in '
        '{place}[[, and their folders beside it{folders:when}]]. To try them again, add '
        '{+retry_failed}.'
    )
    OTHER_RUNS = _REFUSAL, '{place} holds other runs (they differ in: {changed}). @REPLACE'
    SIMULATOR_EDITED = _REFUSAL, (
        '[[The code of {simulator}]][[The program, a file that the command names, the folder or a '
        'template{program:when}]] was edited after it made the {runs:,} runs in {place}, and one '
        'file must not mix two simulators. If the edit does not change its results, [[pass '
        '{+same_simulator}{from_options:when}]][[set simulate: {{same_simulator: '
        'true}}{from_config:when}]]. @REPLACE'
    )
    NO_LOCKS = _WARNING, (
        'The file system of {place} has no locks. Let only one command write it at a time.'
    )
    BUDGET_SPENT = _NOTE, (
        'The budget of {budget:,} runs is spent[[ before the width of {goal:g} is reached]]. The '
        'widest interval is {widest:.3g}.[[ About {needed:,} more runs are likely needed: repeat '
        'the command with {max_runs:option}]]'
    )
    WIDTH_REACHED = _NOTE, (
        'The width is reached: after {runs:,} runs no interval is wider than {goal:g}.'
    )
    OUT_OF_REACH = _NOTE, (
        'The study stops after {runs:,} runs, as a width of {goal:g} is out of reach. The widest '
        'interval is {widest:.3g}. [[Noise makes {noise:.0%} of the variance, and so half the '
        'width takes four times the runs. ]][[The simulator is too rough for any of our '
        'surrogates, and so half the width takes four times the runs. {rough:when}]][[About '
        '{needed:,} more would be needed, and the budget is {budget:,}. Ask for a width of about '
        '{reachable:.2g}, or repeat the command with {max_runs:option}]][[Most of that is no want '
        'of runs but of computing: repeat the command with {anchor_points:option}]]'
    )
    STUDY_UNFINISHED = _NOTE, (
        'The study is not finished. The widest interval is {widest:.3g} after {runs:,} runs, and '
        '{goal:g} was asked.'
    )
    NOT_OUR_FILE = _REFUSAL, (
        '{place} would be replaced, but it is not as an earlier <<command|call>> left it. Move '
        'it, or choose another {--out}[[; or pass {+overwrite} to replace '
        'it{may_overwrite:when}]].'
    )
    FILE_NOT_WRITTEN = _WARNING, (
        '{place} is not ours, so it stays as it is. Move it, and repeat the <<command|call>>.'
    )
    OTHER_RUNS_IN_FOLDER = _REFUSAL, (
        '{place} was replaced, and holds other runs than the table. To study those, name that '
        'file in place of the table. To go back to the table, pass {+overwrite}.'
    )
    ADDED_RUNS = _NOTE, '{place} holds {runs:,} runs beyond those of the table. They are used too.'
    EDITS_KEPT = _WARNING, (
        'The distributions have changed. Your edits to {place} are kept in {kept}.'
    )
    EDITS_CONFLICT = _REFUSAL, (
        '{place} was edited, and now differs from {--inputs} in {inputs:names}. To use your '
        'edits, leave out {--inputs}. Otherwise make the two agree.'
    )
    IN_USE = _REFUSAL, '{place} is in use by another process.'
    # fmt: on

    def __init__(self, severity: Severity, template: str) -> None:
        self.severity = severity
        self.template = re.sub(r"@([A-Z]+)", lambda found: _PHRASES[found[1]], template)

    def __call__(self, **facts: Any) -> Diagnostic:
        plain = plain_fact({name: fact for name, fact in facts.items() if fact is not None})
        message = worded("[[For {only_for:names}: ]]" + self.template, plain)
        code = self.name.lower()
        named = message if code.startswith("uncoded") else f"[{code}] {message}"
        return Diagnostic(code, self.severity, named, plain)

    def refusal(self, **facts: Any) -> FloodgateError:
        error = FloodgateError((found := self(**facts)).message)
        error.code, error.facts = found.code, found.facts
        return error

    def matches(self, found: Diagnostic | FloodgateError) -> bool:
        return found.code == self.name.lower()


def reworded(stored: Diagnostic, **changes: Any) -> Diagnostic:
    """In today's words, for the shell or for Python. One that does not fit them stays as it is."""
    with suppress(LookupError, TypeError, ValueError):
        return Code[stored.code.upper()](**stored.facts | changes)
    return stored


def uncoded(notes: Iterable[str], warnings: Iterable[str] = ()) -> list[Diagnostic]:
    """For the texts in a file from before there were codes."""
    kinds = (Code.UNCODED_WARNING, warnings), (Code.UNCODED_NOTE, notes)
    return [code(text=text) for code, texts in kinds for text in texts]


def question(code: Code, readings: Mapping[str, Given], **facts: Any) -> FloodgateError:
    """The refusal that asks which reading was meant, each with the options that settle it."""
    choices = "".join(f"\n{text}:\n  {repeated_with(own)}" for text, own in readings.items())
    return code.refusal(readings=readings.values(), choices=choices, **facts)
