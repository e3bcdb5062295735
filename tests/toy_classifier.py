"""All that a new classifier takes: it names the class whose mean is nearest."""

import torch
from torch import nn

from cortigrasp.decoders import Classifier


class Centroids(nn.Module):
    def __init__(self, means):
        super().__init__()
        self.n_features = means.shape[1]
        self.register_buffer("means", means)

    def forward(self, x):
        return (-torch.cdist(x, self.means)).softmax(1)


class NearestMean(Classifier):
    def fit_model(self, trials):
        means = [trials.x[trials.labels == code].mean(0) for code in range(len(trials.classes))]
        return Centroids(torch.stack(means))
