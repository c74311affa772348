"""The charging model on a network, where a new limit may reach some sites before others."""

import json
from collections.abc import Mapping

import numpy as np

from proxmesh.files.wording import warn
from proxmesh.models.ev_charging import ChargingStation
from proxmesh.operators.base import Levels, Operator

_LIMIT = "limit_kw in slots"


class LowestLimitStation(ChargingStation):
    """Keeps to the lowest limit that any site has for each slot.

    The sites state their limits as `levels`, which the opening of a solve gathers from all. Unless it is `standing`,
    the station also insists that the others like it have the same limits.
    """

    def __init__(self, station: Operator, standing: bool) -> None:
        vars(self).update(vars(station))
        self._own = self._feeder.limit_kw, self.allowance
        self.levels = {_LIMIT: Levels([json.dumps(self._feeder.limit_kw.tolist())], 1)}
        if standing:
            self.common_data = {key: value for key, value in self.common_data.items() if key != _LIMIT}

    def with_levels(self, levels: Mapping[str, Levels]) -> Operator:
        """The station itself changes, so that it still knows the lowest limit in a step that it takes alone."""
        limit, allowance = self._own
        stated = (json.loads(word) for word in levels.get(_LIMIT, self.levels[_LIMIT]).words)
        lowest = np.min([limit, *(each for each in stated if len(each) == len(limit))], axis=0)
        if not np.allclose(lowest, limit, rtol=1e-9, atol=0) and not np.array_equal(lowest, self._feeder.limit_kw):
            warn("another site has a lower limit_kw in its slots; all keep to the lowest until they have the same")
        self.allowance = allowance * np.divide(lowest, limit, out=np.ones(len(limit)), where=lowest < limit)
        self._feeder = self._feeder._replace(limit_kw=lowest)
        return self
