import numpy as np
import torch
from cortigrasp.solvers.descent._crops import Crops
from hypothesis import given
from hypothesis import strategies as st


@given(st.lists(st.integers(1, 600), min_size=1, max_size=4), st.integers(0, 5))
def test_crops_stay_in_their_run_and_tiles_score_each_row_once(lengths, warm_up):
    # A sample's value is its run's thousands, and its time.
    inputs = torch.cat([torch.arange(-warm_up, n) + 1000 * run for run, n in enumerate(lengths)])[:, None]
    targets = torch.cat([torch.arange(n) + 1000 * run for run, n in enumerate(lengths)])[:, None]
    crops = Crops(inputs, targets, np.array(lengths), warm_up)
    torch.manual_seed(0)
    tiles = list(crops.tiles())
    for batch in [crops.draw(50, 24), *tiles]:
        assert batch.scored.any(1).all() and not batch.scored[:, :warm_up].any()
        assert torch.equal(batch.inputs[batch.scored], batch.targets[batch.scored])
        since_start = batch.inputs[..., 0] - batch.inputs[:, :1, 0]
        assert (since_start == torch.arange(since_start.shape[1]))[batch.scored].all()
    assert torch.equal(torch.cat([batch.targets[batch.scored] for batch in tiles]), targets.float())
