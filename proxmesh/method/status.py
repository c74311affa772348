"""How a solve can end."""

from enum import StrEnum


class Status(StrEnum):
    """Each equals its name in lower case. Where agents end differently, the result has the first of theirs."""

    FAILED = "failed"
    """An operator raised an error, or the agents' inputs do not fit together."""
    INFEASIBLE = "infeasible"
    LOCALLY_INFEASIBLE = "locally_infeasible"
    """The problem is not convex, and no feasible point was found from this start."""
    UNBOUNDED = "unbounded"
    """The cost has no minimiser."""
    STALLED = "stalled"
    """A neighbour was silent for too long."""
    STOPPED = "stopped"
    TIME_LIMIT = "time_limit"
    MAX_ROUNDS = "max_rounds"
    INACCURATE = "inaccurate"
    """The rounds get no nearer to a solution, and the stopping test is not met."""
    CONVERGED = "converged"


NO_SOLUTION = (Status.INFEASIBLE, Status.UNBOUNDED)
"""These rest on a certificate."""
HOPELESS = (*NO_SOLUTION, Status.LOCALLY_INFEASIBLE, Status.FAILED)
"""These leave no decisions to apply, and no state to go on from."""
