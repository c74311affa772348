"""The errors that proxmesh raises on purpose."""


class InputError(ValueError):
    """Raised when an argument, a model or a file cannot be used.

    Its one argument is the message, which names the place, the cause and what to do. It is a `ValueError`. Raise it in
    a model of your own to end a command with your message and exit status 2.

    Examples:
        >>> import proxmesh as pm
        >>> try:
        ...     pm.solve([])
        ... except pm.InputError as error:
        ...     print(error)
        agents is empty; give one operator for each agent
    """


class ProxError(RuntimeError):
    """A local solver could not deliver a proximal step."""


class LocallyInfeasibleError(ProxError):
    """An agent's own constraints admit no point, so the whole problem is infeasible."""


class NoFeasiblePointError(ProxError):
    """A local search found no point that meets an agent's own constraints. They are not convex, so there may be one."""


class LocallyUnboundedError(ProxError):
    """An agent's cost falls without limit along private variables that no coupled constraint holds back."""
