# TRANSITION: the whole file.
import numpy as np

from blpmle.results.estimators import GMM


def cost_floor(batch, settings):  # type: ignore
    return GMM(settings).cost_floor(batch, np.zeros(1))
