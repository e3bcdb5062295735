"""From surrogate scores to p-values."""

from dataclasses import dataclass

import numpy as np

from cortigrasp._typing import Array, Mask


@dataclass(frozen=True)
class Chance:
    """Surrogates' scores, (surrogates, targets), summarised over folds as the real `observed` r is."""

    method: str
    observed: Array
    r: Array
    fvaf: Array

    @property
    def p(self) -> Array:
        return self._share(self.r >= self.observed)

    @property
    def p_corrected(self) -> Array:
        """Test each target against every surrogate's best target, to bound any false positive."""
        both = np.vstack([self.observed, self.r])
        z = np.nan_to_num((both - both.mean(axis=0)) / (both.std(axis=0) + 1e-300), nan=-np.inf)
        return self._share(z[1:].max(axis=1, keepdims=True) >= z[0])

    def _share(self, as_good: Mask) -> Array:
        return np.where(np.isnan(self.observed), np.nan, (1 + as_good.sum(axis=0)) / (1 + len(as_good)))
