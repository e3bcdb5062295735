"""The names of the types that most modules share."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
ScorePair = tuple[Array, Array]  # r and FVAF
Returned = TypeVar("Returned")
