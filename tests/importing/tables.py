"""One small set of runs, for the readers' tests to save in many ways."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

import floodgate_torch as fg
from floodgate_torch.importing.import_files import as_sources, checked_import, import_files
from floodgate_torch.importing.staging import stage_runs
from floodgate_torch.options.runs import ImportSettings
from tests.cases import UNIT

INPUTS = fg.Inputs.from_dict({"load": UNIT, "größe": UNIT})
X = INPUTS.sample(40).round(8)
TABLE = np.column_stack([X, (2000 * X[:, 0] - 3000 * X[:, 1]).round(5)])
NAMES = ["load", "größe", "stress"]


def text(separator=",", number=repr, names=NAMES, rows=TABLE):
    lines = [separator.join(map(number, row)) for row in rows.tolist()]
    return "\n".join([separator.join(names)] * bool(names) + lines) + "\n"


def imported(*files, inputs=INPUTS, append=False, out="out.h5", drafting=False, **options):
    out = Path(files[0]).with_name(out)
    settings = ImportSettings(**options)
    if not drafting:
        return import_files(files, inputs, out, settings, append=append)[0]
    with ExitStack() as stack:
        sources = as_sources(files)
        staged = stage_runs(sources, inputs, settings, stack, drafting=True)
        checked_import(staged, sources, progress=False)[0].save(out, overwrite=True)
    return fg.Runs.open(out)


def drafted(frame, inputs=None, **options):
    """Import a frame as a study would, which drafts the inputs that are not declared."""
    frame.to_csv("runs.csv", index=False)
    return imported("runs.csv", inputs=inputs, drafting=True, **options)


def assert_same(runs, outputs=("stress",), failed=()):
    expected = TABLE.copy()
    expected[list(failed), 2] = np.nan
    np.testing.assert_allclose(np.hstack(runs.read()), expected, rtol=1e-12)
    assert runs.outputs == outputs
