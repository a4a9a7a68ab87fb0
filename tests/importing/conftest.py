"""Most tables here end with the same inputs, so their tests share one draft of those."""

import pickle
from copy import deepcopy

import pytest

from floodgate_torch.importing import drafting
from floodgate_torch.inputs.drafts import draft_inputs

_DRAFTS = {}


def _remembered_draft(columns, *options):
    key = pickle.dumps([repr(options), [(name, vars(column)) for name, column in columns.items()]])
    if key not in _DRAFTS:
        _DRAFTS[key] = draft_inputs(columns, *options)
    return deepcopy(_DRAFTS[key])


@pytest.fixture(autouse=True)
def shared_drafts(monkeypatch):
    monkeypatch.setattr(drafting, "draft_inputs", _remembered_draft)
