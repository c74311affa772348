"""The solution that errors are measured against, and which parts of it are unique."""

from collections.abc import Callable
from typing import Any

import numpy as np

from proxmesh.baselines.system import AgentSystem, RoundState
from proxmesh.errors import InputError
from proxmesh.method.block import Block
from proxmesh.method.encoding import pack, unpack
from proxmesh.method.rounds.agents import Steps
from proxmesh.method.rounds.holdings import Holdings
from proxmesh.method.settings import Settings
from proxmesh.method.status import Status
from proxmesh.method.warm_starts.checkpoint import Checkpoint
from proxmesh.operators.penalty import Array

_MARGIN = 1e-3
"""The reference's tolerance, as a share of the comparison's."""
_NUDGE = 0.05
_RETURNED = 0.1
"""How close a nudged run must come back, as a share of the comparison's tolerance."""
_FLOOR = 1e-3
"""A quantity that is zero at the solution is measured against this share of its size in the first round."""


class NoReferenceError(Exception):
    """There is nothing trustworthy to measure errors against."""


class Reference:
    """The default method's answer, certified by its stopping test far below `tolerance`."""

    def __init__(
        self, system: AgentSystem, tolerance: float, most_rounds: int, tick: Callable[[], None] = lambda: None
    ) -> None:
        self._system, self._most_rounds, self._tick = system, most_rounds, tick
        self._layout = system.network.layouts([range(system.count)])[0]
        self.tolerance = tolerance * _MARGIN
        first = self._state(self._solve(1))
        block = self._solve(most_rounds)
        assert block.outcome is not None
        if block.outcome.status != Status.CONVERGED:
            short = block.outcome.status in (Status.MAX_ROUNDS, Status.INACCURATE)
            advice = "; a larger --tolerance or --rounds may help" if short else ""
            raise NoReferenceError(
                f"there is no solution to measure errors against: solving to {self.tolerance:g} ended as "
                f"{block.outcome.status} after {block.round:,} rounds ({block.outcome.message}){advice}"
            )
        found = self._state(block)
        self.rounds, self.objective = block.round, block.outcome.objective
        self._cost = found.terms().costs.sum()
        """The objective without its sign, for a model that maximises."""
        self.alpha = float(np.exp(-np.log(_steps(block).penalty.diagonal(_steps(block).z.shape[1])).mean()))
        """A step of the right order of magnitude, around which the searches start."""

        # Multipliers are often not unique, so they are looked at only when there is nothing else.
        self._width = system.space.variables or (system.size if self.objective is None else 0)
        self._held = system.held[:, : self._width]
        self.solution = self._mean(found)
        self._scales = np.maximum(self._sizes(found), _FLOOR * self._sizes(first))
        self._scales[~(self._scales > 0)] = 1.0
        self.unique = bool(self._width) and all(self._returns(block, sign, tolerance) for sign in (1, -1))
        if not self.unique and self.objective is None:
            raise NoReferenceError(
                "there is nothing to measure errors against: the solution does not seem to be unique, and the problem "
                "has no objective; add a small SquaredL2 term to single one out"
            )
        self._by_terms = bool(system.multipliers) or not self.unique

    @property
    def measures(self) -> list[str]:
        """The error is the largest of these, each relative."""
        used = {
            "distance from the solution": self.unique,
            "disagreement": self._width and not self.unique,
            "objective gap": self._by_terms and self.objective is not None,
            "constraint violation": self._system.multipliers,
        }
        return [name for name, wanted in used.items() if wanted]

    def error(self, state: RoundState) -> float:
        """NaN if the state holds one."""
        errors = np.zeros(3)
        if self._width:
            apart = state.z[:, : self._width] - (self.solution if self.unique else self._mean(state))
            errors[0] = np.abs(apart[self._held]).max()
        if self._by_terms:
            costs, coupling = state.terms()
            total = coupling.sum(axis=0)
            errors[1] = 0.0 if self.objective is None else abs(costs.sum() - self._cost)
            errors[2] = np.concatenate([total, -total[self._system.space.inequalities :]]).max(initial=0.0)
        return float(np.max([*errors / self._scales, state.violation]))

    def _mean(self, state: RoundState) -> Array:
        """Over the agents whose own names they are. The copies that others keep only carry them."""
        return (state.z[:, : self._width] * self._held).sum(axis=0) / self._held.sum(axis=0)

    def _sizes(self, state: RoundState) -> Array:
        costs, coupling = state.terms()
        largest = np.abs(state.z[:, : self._width]).max(initial=0.0)
        return np.array([largest, np.abs(costs).sum(), np.abs(coupling).sum(axis=0).max(initial=0.0)])

    def _returns(self, solved: Block, sign: int, tolerance: float) -> bool:
        """Whether the method comes back to the solution after a nudge. Of two opposite nudges, one has a part that
        points into the set of solutions if that is more than a point."""
        saved = unpack(Checkpoint, solved.state()["state"])
        nudge = np.zeros(self._system.size)
        sizes = np.maximum(np.abs(self.solution), _FLOOR * self._scales[0])
        nudge[: self._width] = sign * _NUDGE * sizes * np.random.RandomState(0).standard_normal(self._width)
        assert saved.z is not None
        nudged = saved._replace(z=saved.z + Holdings(self._layout, len(nudge)).copies(nudge))
        block = self._solve(solved.round + self._most_rounds, {"state": pack(nudged)})
        if block.outcome is None or block.outcome.status != Status.CONVERGED:
            return False
        off = np.abs(self._mean(self._state(block)) - self.solution).max()
        return bool(off <= _RETURNED * tolerance * self._scales[0])

    def _solve(self, rounds: int, saved: dict[str, Any] | None = None) -> Block:
        block = Block(self._layout, self._system.given, Settings(tolerance=self.tolerance, max_rounds=rounds), saved)
        block.begin()
        while block.outcome is None:
            block.advance({})
            block.log.drain()
            self._tick()
        if block.outcome.bad_input:
            raise InputError(block.outcome.message)
        if block.outcome.solution is None and saved is None:
            raise NoReferenceError(f"there is no solution to measure errors against: {block.outcome.message}")
        return block

    def _state(self, block: Block) -> RoundState:
        return self._system.state_of_blocks(_steps(block).each(), 0)


def _steps(block: Block) -> Steps:
    assert block.steps is not None
    return block.steps
