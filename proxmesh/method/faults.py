"""What an agent's operator raised, and whose fault that is."""

import traceback

from proxmesh.errors import InputError, LocallyInfeasibleError, LocallyUnboundedError, NoFeasiblePointError, ProxError
from proxmesh.method.status import Status

_LIBRARIES = ("proxmesh", "numpy", "scipy")
_BUGS = (AssertionError, AttributeError, LookupError, NameError, TypeError)


class AgentFault(Exception):
    """An agent's operator has ended the run."""

    def __init__(self, agent: int, cause: Exception) -> None:
        explained = isinstance(cause, InputError | ProxError)
        super().__init__(f"agent {agent}: {cause}" if explained else f"agent {agent}: {type(cause).__name__}: {cause}")
        self.bad_input = isinstance(cause, InputError)
        self.status = Status.FAILED
        if isinstance(cause, LocallyInfeasibleError):
            self.status = Status.INFEASIBLE
        elif isinstance(cause, NoFeasiblePointError):
            self.status = Status.LOCALLY_INFEASIBLE
        elif isinstance(cause, LocallyUnboundedError):
            self.status = Status.UNBOUNDED
        self.bug = cause if _is_ours(cause) else None
        """The cause, if it is a programming error in proxmesh. That deserves a traceback, not a status."""


def _is_ours(cause: Exception) -> bool:
    """Whether it arose inside a built-in operator, with none of the user's code on the way."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(cause.__traceback__)]
    inside = any(module.startswith("proxmesh.operators.solvers") for module in modules)
    return isinstance(cause, _BUGS) and inside and all(module.partition(".")[0] in _LIBRARIES for module in modules)


class blaming:  # noqa: N801
    """Turns what is raised inside into this agent's fault. A generator would cost several times as much to enter."""

    def __init__(self, agent: int) -> None:
        self._agent = agent

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if isinstance(error, Exception):
            raise AgentFault(self._agent, error) from error
