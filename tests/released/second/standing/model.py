import numpy as np

import proxmesh as pm


def build(agent, agents, shift=0.0):
    weights = np.array([1.0 + agent, 3.0 / (1 + agent)])
    fit = pm.LeastSquares(np.diag(weights), weights * [shift + agent * agent, 5.0 - agent])
    return pm.Named(fit, [f"x{agent}", f"x{agent + 1}"])
