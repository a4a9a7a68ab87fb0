from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from floodgate_torch.studies import saved_steps
from floodgate_torch.training import fit
from tests.cases import cube

X = cube(3).sample(60, design="lhs", block_size=60)
FRAME = pd.DataFrame(X, columns=list("abc")).assign(y=X @ [4, 2, 1])
TRUTH = np.array([16, 4, 1]) / 21
QUICK = {"model": {"architecture": "polynomial"}, "split": {"folds": 3}}


@pytest.fixture
def work(here, monkeypatch):
    """A table and a quick config, and a record of the costly steps. Figures are left out."""
    FRAME.to_csv("runs.csv", index=False)
    Path("quick.yaml").write_text(str(QUICK))
    done = []

    def recorded(owner, name):
        function = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: done.append(name) or function(*a, **k))

    recorded(fit, "train")
    recorded(saved_steps, "analyze")
    monkeypatch.setattr(saved_steps, "draw_result", lambda *_: None)
    return done
