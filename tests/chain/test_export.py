"""Every registered regressor behind every causal front end, in both formats.

CORTIGRASP_TEST_ALL=1 also traces the pairs that only repeat a case of `.pt2`.
"""

import inspect
import os
from functools import cache

import numpy as np
import pytest
from torch import nn

import cortigrasp as cg
from cortigrasp.chain.chain import Chain, ChainFacts
from cortigrasp.chain.export import export
from cortigrasp.decoders import Regressor
from cortigrasp.features.front_ends import band_power_front_end, passthrough_front_end, time_domain_front_end
from cortigrasp.features.rhythms import rhythm_front_end
from cortigrasp.settings.run import GROUPS
from cortigrasp.stages import Parallel, Sequential, SpatialFilter, Standardise
from cortigrasp.storage import KINDS, class_of

pytestmark = pytest.mark.filterwarnings("ignore::cortigrasp.CortigraspWarning")
NAMES = ["C3", "C4"]
FRONT_ENDS = {
    "as_given": lambda: passthrough_front_end(NAMES, 10),
    "band_power": lambda: band_power_front_end(NAMES, 500),
    "rhythms": lambda: rhythm_front_end(NAMES, 250),
    "time_domain": lambda: time_domain_front_end(NAMES, 250, causal=True),
}


class Linear(nn.Module):
    def __init__(self, n_inputs, n_lags, n_targets):
        super().__init__()
        self.layer = nn.Linear(n_inputs * n_lags, n_targets)

    def forward(self, windows):
        return self.layer(windows.flatten(1))


@cache
def models():
    """Fit each regressor briefly, and keep one of each kind of model: an export sees nothing else of them."""
    x = np.random.default_rng(0).standard_normal((200, 2))
    brief = {"n_lags": 2, "min_epochs": 1, "max_epochs": 1, "batch_size": 2, "hidden": 3, "network": Linear}
    brief["effort"] = 0
    found = {}
    for kind in map(class_of, KINDS):
        if issubclass(kind, Regressor):
            accepted = inspect.signature(kind).parameters
            decoder = kind(**{name: value for name, value in brief.items() if name in accepted})
            model = decoder.fit(x, np.tanh(x[:, 0]) + x[:, 1]).model
            found[tuple(type(part).forward for part in model.modules())] = model
    return list(found.values())


def test_no_front_end_is_left_out():
    assert {group.defaults()["kind"] for group in GROUPS["features"]} == FRONT_ENDS.keys()


@pytest.mark.parametrize("suffix", [".ts", ".pt2"])
@pytest.mark.parametrize("name", sorted(FRONT_ENDS.keys() - {"as_given"}))  # that: the decoders' contract
def test_all_regressors_side_by_side(name, suffix, tmp_path):
    front_end = FRONT_ENDS[name]()
    # Tracing is slow, and what it makes of a model behind one change of rate, it makes of it behind any.
    traced_elsewhere = suffix == ".pt2" and name != "band_power" and not os.environ.get("CORTIGRASP_TEST_ALL")
    chosen = (
        [cg.WienerFilter(2, 1.0).fit(np.eye(9, 2), np.arange(9.0)).model] if traced_elsewhere else models()
    )
    width, n_outputs = len(front_end.feature_names), len(chosen)
    holder = cg.WienerFilter()
    holder.model = Sequential([SpatialFilter(width, 2), Parallel(chosen)])
    facts = ChainFacts(
        ["V"] * 2, [1.0] * 2, [*map(str, range(n_outputs))], [""] * n_outputs, [1.0] * n_outputs
    )
    chain = Chain(front_end, Standardise(width), holder, facts)
    # It reads the file back, and streams uneven chunks through it beside the offline chain.
    assert export(chain, tmp_path / f"all{suffix}") < 1e-9
