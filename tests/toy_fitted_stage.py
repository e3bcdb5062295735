"""All that a new fitted stage takes: it keeps the columns that go best with the second class."""

import torch

from cortigrasp.stages import FittedStage

SIZES_SEEN = []  # the number of trials of each fit, for the tests


class BestColumns(FittedStage):
    def __init__(self, n_inputs, count=3):
        super().__init__(count, n_inputs=n_inputs, count=count)
        self.keep("picks", torch.zeros(n_inputs, count), stored=True)

    def fit(self, x, labels):
        SIZES_SEEN.append(len(x))
        contrast = (x[labels == 1].mean(0) - x[labels != 1].mean(0)).abs() / x.std(0)
        best = contrast.topk(self.n_outputs).indices
        self.picks = torch.nn.functional.one_hot(best, x.shape[1]).T.to(x.dtype)
        return self

    def transform(self, x):
        return x @ self.picks
