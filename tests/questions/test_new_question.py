"""A question that is written as docs/code.md describes."""

import numpy as np

import floodgate_torch as fg
from floodgate_torch.inference.mean_tally import MeanTerms
from floodgate_torch.inference.means import probability
from floodgate_torch.questions.question import Findings
from floodgate_torch.results.answers import Answer
from tests.cases import cube, runs_of


class AboveFirstInput(MeanTerms):
    def __init__(self, outputs):
        self.shape = (outputs, 1)
        self.largest = 0

    def terms(self, sample):
        self.largest = max(self.largest, sample.values[0].numel())
        return (sample.values > sample.x[:, 0])[:, :, None]


def test_terms_may_be_true_or_false_and_many_outputs_come_in_small_chunks(monkeypatch, device):
    slopes = np.linspace(0.2, 1, 400)
    above = AboveFirstInput(len(slopes))

    def simulator(x):
        return x[:, 1:] * slopes

    def question(analysis):
        chances = probability(analysis.sums(above), 0.001, 0.0)[..., 0]
        names = analysis.engine.selection.output_names
        return Findings([Answer.of("above", *row) for row in zip(chances.T, names, strict=True)])

    monkeypatch.setattr("floodgate_torch.analysis.analyze.QUESTIONS", [question])
    result = fg.analyze(
        simulator, runs_of(simulator, cube(2), 300), method="classic", device=device
    )
    for row, slope in zip(result.other_answers, slopes, strict=True):
        assert row.lower < slope / 2 < row.upper < row.lower + 0.08
    assert above.largest <= 2**20
