"""When two estimates of one figure count as the same."""

import numpy as np
from numpy.typing import ArrayLike

from bufferscope.numerics.arrays import Bools

TOLERANCE = 0.1
#: Several capacities are compared at once, so chance is given three standard errors.
NOISE = 3.0
#: With fewer jobs, or fewer losses at a capacity, a comparison could not fail.
FEWEST_JOBS, FEWEST_LOSSES = 100, 10


def agree(one: ArrayLike, other: ArrayLike, error: ArrayLike) -> Bools:
    """Within 10%, or within sampling noise, given the standard error of the difference.

    >>> agree([1.0, 1.0, 1.0], [1.05, 2.0, 2.0], [0.0, 0.5, 0.1])
    array([ True,  True, False])
    """
    allowed = np.fmax(TOLERANCE * np.maximum(one, other), NOISE * np.asarray(error))
    return np.asarray(np.abs(np.subtract(one, other)) <= allowed)
