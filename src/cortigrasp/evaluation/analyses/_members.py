"""What each member of a blend scores alone, and what the blend gains over one of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cortigrasp.decoders import Regressor
from cortigrasp.evaluation.scoring._paired import holm, paired_difference
from cortigrasp.solvers._scores import fold_median, scores
from cortigrasp.solvers.moments._split import Split

_LEAST_FOLDS = 3
_N_STRETCHES = 10  # of each test fold, where there are too few folds to pair


class DecodedRows(NamedTuple):
    """A fitted decoder, rows that it has not seen, and what it `predicted` there, (rows, targets)."""

    decoder: Regressor
    rows: Split
    predicted: Tensor
    measured: Tensor


def member_details(folds: Sequence[DecodedRows], test_to_train: float) -> dict[str, list[Any]]:
    """Return `members` and `gain`, each with one plain value a target; nothing unless the decoder is a blend.

    Members are scored like the blend, by the median over folds. `paired_difference` takes `test_to_train`.
    """
    reference = folds[0].decoder.reference_member
    if reference is None:
        return {}
    alone = [fold.decoder.predict_members(fold.rows) for fold in folds]
    members: list[dict[str, Any]] = [{} for _ in range(folds[0].measured.shape[1])]
    for name in alone[0]:
        by_fold = [
            torch.stack(scores(own[name], fold.measured)) for own, fold in zip(alone, folds, strict=True)
        ]
        r, fvaf = (fold_median(values) for values in torch.stack(by_fold, dim=1).cpu().numpy())
        for target, entry in enumerate(members):
            entry[name] = {"r": float(r[target]), "fvaf": float(fvaf[target])}
    gains = _gains(folds, [own[reference] for own in alone], test_to_train)
    return {"members": members, "gain": [{"over": reference, **gain} if gain else None for gain in gains]}


def _gains(
    folds: Sequence[DecodedRows], reference: list[Tensor], test_to_train: float
) -> list[dict[str, Any] | None]:
    """Test the fall in squared error, as a share of the target's variance within folds.

    All folds share that variance, so one in which the target hardly moves cannot outweigh the rest.
    """
    variance = torch.stack([fold.measured.var(0, correction=0) for fold in folds]).mean(0)
    falls = [
        ((other - fold.measured).square() - (fold.predicted - fold.measured).square()) / variance
        for fold, other in zip(folds, reference, strict=True)
    ]
    paired_by = "folds"
    if len(folds) < _LEAST_FOLDS:
        paired_by, test_to_train = "stretches", 0.0
        falls = [stretch for fall in falls for stretch in fall.tensor_split(min(_N_STRETCHES, len(fall)))]
    by_target = torch.stack([fall.mean(0) for fall in falls]).T.cpu().numpy()
    differences = [paired_difference(values, 0.0, test_to_train) for values in by_target]
    corrected = iter(holm([difference.p for difference in differences if difference]))
    gains: list[dict[str, Any] | None] = []
    for difference in differences:
        if difference is None:
            gains.append(None)
            continue
        interval = {"fvaf": difference.mean, "low": difference.low, "high": difference.high}
        test = {"p": difference.p, "p_corrected": next(corrected), "pairs": len(difference.values)}
        gains.append({**interval, **test, "paired_by": paired_by})
    return gains
