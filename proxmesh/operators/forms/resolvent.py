"""Any maximal monotone operator, given by its resolvent."""

from collections.abc import Callable
from math import isfinite
from typing import Any

import numpy as np

from proxmesh.errors import ProxError
from proxmesh.operators.arrays import count
from proxmesh.operators.base import Operator, Prox, Stack
from proxmesh.operators.callbacks import call, require_callable
from proxmesh.operators.penalty import EXACT, Accuracy, Array, Penalty


class Resolvent(Operator):
    """An agent that you give by its proximal operator, or the resolvent of any maximal monotone operator T.

    It takes only a scalar step size, so badly scaled problems need more rounds. It cannot be added to other terms.

    Args:
        function: `function(point, alpha)` returns `(I + alpha T)^-1 point` exactly, for any alpha > 0. For a cost f,
            that is the x which minimises `f(x) + |x - point|^2 / (2 alpha)`.
        size: The length of the point.

    Examples:
        >>> import numpy as np, proxmesh as pm
        >>> def distance_to(site):
        ...     return pm.Resolvent(lambda point, alpha: point - np.clip(point - site, -alpha, alpha), size=1)
        >>> pm.solve([distance_to(site) for site in (1, 2, 9)]).solution.round(3)  # the median
        array([2.])
    """

    def __init__(self, function: Callable[[Array, float], Any], size: int) -> None:
        require_callable("Resolvent", function=function)
        self._function, self.size = function, count(size, "Resolvent: size")

    def prox(self, point: Array, penalty: Penalty, accuracy: Accuracy, previous: Array) -> Prox:
        z = call(self._function, "Resolvent's function", point.shape, point, penalty.alpha)
        if not isfinite(np.vdot(z, z)) and not np.isfinite(z).all():  # The first test is the faster.
            raise ProxError(f"its resolvent returned NaN or infinity at alpha = {penalty.alpha:g}")
        return Prox(z)

    def stack_alone(self) -> Stack | None:
        return _Lone(self) if type(self).prox is Resolvent.prox else None


class _Lone(Stack):
    """The step is a new array already, so a node need not copy it."""

    def __init__(self, resolvent: Operator) -> None:
        self._resolvent = resolvent

    def prox(self, points: Array, penalty: Penalty) -> Array:
        return self._resolvent.prox(points[0], penalty, EXACT, points[0]).z[None]
