"""What each member of a blend scores alone, and what the blend gains over one of them."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from cortigrasp.evaluation._cross_validate import FoldResult
from cortigrasp.evaluation.scoring._paired import holm, paired_difference
from cortigrasp.evaluation.scoring._scores import fold_median, scores

_LEAST_FOLDS = 3
_N_STRETCHES = 10  # of each test fold, where there are too few folds to pair


def member_details(results: Sequence[FoldResult]) -> dict[str, list[Any]]:
    """Return `members` and `gain`, each with one plain value a target; nothing unless the decoder is a blend.

    Members are scored on the test folds as the blend is, by the median over folds.
    """
    reference = results[0].decoder.reference_member
    if reference is None:
        return {}
    alone = [result.decoder.predict_members(result.fold.test) for result in results]
    members: list[dict[str, Any]] = [{} for _ in results[0].r]
    for name in alone[0]:
        pairs = zip(alone, results, strict=True)
        by_fold = torch.stack(
            [torch.stack(scores(own[name], result.measured)) for own, result in pairs], dim=1
        )
        r, fvaf = (fold_median(values) for values in by_fold.cpu().numpy())
        for target, entry in enumerate(members):
            entry[name] = {"r": float(r[target]), "fvaf": float(fvaf[target])}
    gains = _gains(results, [own[reference] for own in alone])
    return {"members": members, "gain": [gain and {"over": reference, **gain} for gain in gains]}


def _gains(results: Sequence[FoldResult], reference: list[Tensor]) -> list[dict[str, Any] | None]:
    """Test the fall in squared error, as a share of the target's variance within folds.

    All folds share that variance, so one in which the target hardly moves cannot outweigh the rest.
    """
    variance = torch.stack([result.measured.var(0, correction=0) for result in results]).mean(0)
    falls = [
        ((other - result.measured).square() - (result.predicted - result.measured).square()) / variance
        for result, other in zip(results, reference, strict=True)
    ]
    if len(results) >= _LEAST_FOLDS:
        paired_by = "folds"
        test_to_train = sum(len(fall) for fall in falls) / sum(r.fold.fitted_on.n_rows for r in results)
    else:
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
