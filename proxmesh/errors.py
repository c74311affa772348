"""The errors that proxmesh raises on purpose."""


class InputError(ValueError):
    """The user's input cannot be used. The message names the place, the cause and what to do (exit status 2)."""


class ProxError(RuntimeError):
    """A local solver could not deliver a proximal step."""


class LocallyInfeasibleError(ProxError):
    """An agent's own constraints admit no point, so the whole problem is infeasible."""


class NoFeasiblePointError(ProxError):
    """A local search found no point that meets an agent's own constraints. They are not convex, so there may be one."""


class LocallyUnboundedError(ProxError):
    """An agent's cost falls without limit along private variables that no coupled constraint holds back."""
