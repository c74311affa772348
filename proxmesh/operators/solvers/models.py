"""The quadratic models of Newton's method: 0 in H x + c + J'y + dg(x), where H need not be symmetric."""

from typing import NamedTuple

import numpy as np

from proxmesh.operators.arrays import TINY, Matrix
from proxmesh.operators.penalty import EXACT, Array, Penalty
from proxmesh.operators.solvers.conditions import Conditions
from proxmesh.operators.solvers.constraints import Constraints
from proxmesh.operators.solvers.parts import Parts
from proxmesh.operators.solvers.program import Program


class ModelSolution(NamedTuple):
    """The solution of one quadratic model of a proximal step."""

    x: Array
    subgradient: Array
    """Of the nonsmooth terms, at x."""
    multipliers: Array
    iterations: int
    doubt: float = 0.0
    """The relative error of the optimality conditions, where `subgradient` may itself be inexact."""
    own: Array = np.zeros(0)
    """The multipliers of the agent's own rows, then those of its cones."""


class ProgramModel:
    """A `Program` with the nonsmooth terms of `parts`, whose coupled multipliers have the lower bounds `least`."""

    def __init__(self, parts: Parts, least: Array, libraries: bool) -> None:
        below, equal = (np.zeros(chosen.sum()) for chosen in (np.isfinite(least), np.isinf(least)))
        origin = np.zeros(parts.size)
        blank = Constraints([(np.outer(below, origin), below)], [(np.outer(equal, origin), equal)], origin)
        self._conditions = Conditions(parts, blank, np.zeros(0, dtype=np.intp))
        self._conditions.curves = []
        self.program = Program(self._conditions, libraries)

    def update(self) -> bool:
        self.program.update()
        return True

    def load(self, hessian: Matrix, jacobian: Matrix, softness: Array) -> None:
        self._conditions.entries = self._conditions.entries_for([hessian], jacobian)
        self._penalty = Penalty(1.0, softness)

    def solve(self, linear: Array, offset: Array) -> ModelSolution:
        given, size = self._conditions, len(linear)
        self.program.set_constant(linear, -offset)
        u, subgradient, _, iterations, doubt = self.program.solve(0 * offset, self._penalty, EXACT, offset)
        if doubt:
            doubt /= float(np.linalg.norm(u / self.program.step.saddle.scale)) + TINY
        subgradient = subgradient[:size] + given.reaction(u)
        return ModelSolution(u[:size], subgradient, u[given.coupled], iterations, doubt, u[given.own])
