"""`result.csv`: a row for each interval, with its warnings in a last column if there are any."""

from floodgate_torch.files.writing import csv_bytes
from floodgate_torch.report.caveats import warnings_in_words
from floodgate_torch.results.record import COLUMNS, ResultRecord

_WITH_WARNINGS = (*COLUMNS, "warnings")
_WITH_ONE_INTERVAL = COLUMNS[:-2]


def result_csv(result: ResultRecord) -> bytes:
    words = {output: warnings_in_words(result, output) for output in result.outputs}
    if not any(words.values()):
        return csv_bytes(COLUMNS, ([*vars(each).values()] for each in result.intervals))
    rows = ([*vars(each).values(), words[each.output]] for each in result.intervals)
    return csv_bytes(_WITH_WARNINGS, rows)


def is_our_header(line: bytes) -> bool:
    """Whether this or an earlier release wrote the table that starts with this line."""
    headers = (COLUMNS, _WITH_WARNINGS, _WITH_ONE_INTERVAL)
    return any(csv_bytes(header, []).strip() == line.strip() for header in headers)
