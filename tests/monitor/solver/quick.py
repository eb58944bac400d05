"""The solver at the effort with which an observer calls it."""

import numpy as np

from bufferscope.core.policy import POLICIES
from bufferscope.solver.accuracy import QUICK
from bufferscope.solver.curves import model_figures
from bufferscope.solver.model import Model


def solved_figures(arrival_rate, service, policy, capacities, *, servers=1, speed=1.0, **asked):
    model = Model(arrival_rate, service, servers, speed)
    return model_figures(model, POLICIES[policy], np.asarray(capacities, float), QUICK, **asked)
