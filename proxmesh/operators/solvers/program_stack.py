"""The steps of many small quadratic programs as a few array operations, while their active sets stay."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise

import numpy as np

from proxmesh.errors import ProxError
from proxmesh.operators.base import NamedStack, Prox
from proxmesh.operators.penalty import EXACT, Array, Penalty
from proxmesh.operators.solvers.active_set import AffineStep
from proxmesh.operators.solvers.conditions import Solution
from proxmesh.operators.solvers.inverse import Inverse
from proxmesh.operators.solvers.local import LocalProblem

LEAST_STACKED = 3
MOST_PADDING = 4
"""Times the room that the agents' own maps take."""
MOST_GAIN = 30_000
"""Entries of one agent's map. A larger one costs more than the calls that a stack saves."""


def stack_programs(problems: Sequence[Callable[[], LocalProblem]], sizes: Sequence[int]) -> NamedStack | None:
    """Each of `problems` gives an agent's present problem, whose z has that size."""
    if len(problems) < LEAST_STACKED or not all(sizes):
        return None
    unknowns = np.array([problem().affine_unknowns for problem in problems])
    padded = unknowns.max() * max(sizes)
    if padded > MOST_GAIN or padded > MOST_PADDING * (unknowns * sizes).mean():
        return None
    return ProgramStack(problems, sizes)


class _Maps:
    """Copies of the agents' `AffineStep`s, one to a row, padded with zeros to `unknowns` and `entries`."""

    def __init__(self, agents: int, size: int, unknowns: int, entries: int) -> None:
        self.unknowns, self.entries = unknowns, entries
        self._v = np.zeros((agents, unknowns + size))
        self._gains = np.zeros((agents, unknowns, size))
        self._by_point, self._by_unknown = np.zeros((agents, size)), np.zeros((7, agents, unknowns))
        self._least = np.zeros(agents)
        # Each row ends in a zero, which is the sum for the padding.
        self._terms, self._columns = np.zeros((agents, entries + 1)), np.zeros((agents, entries + 1), dtype=np.intp)
        self._starts = np.repeat(np.arange(agents) * (entries + 1), unknowns).reshape(agents, unknowns)
        self.places = np.zeros((agents, size), dtype=np.intp)
        """Of each z in the flattened u."""
        self.inverses: list[Inverse | None] = [None] * agents
        """Whose gains the rows hold."""

    def enter(self, row: int, step: AffineStep) -> None:
        if step.inverse is not self.inverses[row]:
            self._lay_out(row, step)
        face, constant = step.face, step.inverse.saddle.conditions.constant
        self._by_point[row, : len(step.point)], self._least[row] = step.point, step.least
        limits = face.low, face.high, face.least, face.most
        self._by_unknown[:, row, : len(step.u)] = step.u, constant, *limits, step.allowed

    def _lay_out(self, row: int, step: AffineStep) -> None:
        """What new parameter values leave as it is."""
        saddle, unknowns, size = step.inverse.saddle, len(step.u), len(step.point)
        columns, starts = saddle.layout.pattern.columns, saddle.layout.pattern.starts
        self._gains[row], self._by_unknown[:, row], self._terms[row] = 0.0, 0.0, 0.0
        self._gains[row, :unknowns, :size], self.inverses[row] = step.inverse.gain_matrix, step.inverse
        self._terms[row, : len(columns)], self._columns[row] = saddle.values, row * self._v.shape[1]
        self._columns[row, : len(columns)] += columns + (self.unknowns - unknowns) * (columns >= unknowns)
        self._starts[row] = row * (self.entries + 1) + len(columns)
        self._starts[row, :unknowns] = row * (self.entries + 1) + starts
        self.places[row, :size] = row * self.unknowns + saddle.conditions.places

    def steps(self, points: Array) -> tuple[Solution, np.ndarray]:
        """As `AffineStep.solve` takes them, and the rows where they hold."""
        anchor, (start, constant, low, high, least, most, allowed) = self._by_point, self._by_unknown
        u = np.minimum(np.maximum((self._gains @ (points - anchor)[:, :, None])[:, :, 0] + start, low), high)
        self._v[:, : self.unknowns], self._v[:, self.unknowns :] = u, points
        force = np.add.reduceat((self._terms * self._v.take(self._columns)).ravel(), self._starts.ravel())
        force = force.reshape(u.shape) - constant
        subgradient = np.minimum(np.maximum(force, least), most)
        residual = subgradient - force
        holds = (np.abs(residual) <= allowed).all(axis=1) & ((points * points).sum(axis=1) >= self._least)
        return Solution(u, subgradient, residual), holds


class ProgramStack(NamedStack):
    """An agent whose map fails steps alone. It joins again once its new map has held, so that a probe costs no copy."""

    def __init__(self, problems: Sequence[Callable[[], LocalProblem]], sizes: Sequence[int]) -> None:
        self._problems = problems
        self._own = [slice(*ends) for ends in pairwise([0, *accumulate(sizes)])]
        self._padded = np.flatnonzero(np.arange(max(sizes)) < np.array(sizes)[:, None])
        self._points, self._weights = np.zeros((len(sizes), max(sizes))), np.zeros(sum(sizes))
        self._penalties = [Penalty(1.0)] * len(sizes)
        self._maps = _Maps(*self._points.shape, 1, 1)
        self._entered: list[AffineStep | None] = [None] * len(sizes)

    def prox(self, points: Array, weights: Array) -> tuple[Array, Callable[[], list[Prox]]]:
        if np.count_nonzero(changed := weights != self._weights):
            self._weights = weights.copy()
            for row in np.logical_or.reduceat(changed, [own.start for own in self._own]).nonzero()[0].tolist():
                self._penalties[row], self._entered[row] = Penalty(1.0, self._weights[self._own[row]]), None
        problems, alone = [problem() for problem in self._problems], {}
        for row, (problem, entered) in enumerate(zip(problems, self._entered, strict=True)):
            if entered and (known := problem.affine_step) and known.inverse is entered.inverse:
                self._enter(row, known, entered)  # New parameters may have moved it.
        self._points.put(self._padded, points)
        with np.errstate(all="ignore"):
            together, holds = self._maps.steps(self._points)
        z = together.u.take(self._maps.places.take(self._padded))
        for row, (problem, entered, held) in enumerate(zip(problems, self._entered, holds.tolist(), strict=True)):
            if not held or entered is None or entered is not problem.affine_step:
                own, before = self._own[row], problem.affine_step
                alone[row] = step = problem.prox(points[own], self._penalties[row], EXACT, points[own])
                z[own] = step.z
                self._enter(row, problem.affine_step, before)
        return z, partial(self._in_full, problems, [*self._entered], together, alone)

    def _enter(self, row: int, known: AffineStep | None, before: AffineStep | None) -> None:
        if known is None:  # a stack returns no residual, so a step that is not exact must not pass for one
            raise ProxError("a step of a stack was not solved on its active set")
        held = before is not None and before.inverse is known.inverse
        if known is self._entered[row] or (not held and known.inverse is not self._maps.inverses[row]):
            return
        maps, entries = self._maps, len(known.inverse.saddle.values)
        if len(known.u) > maps.unknowns or entries > maps.entries:
            self._maps = _Maps(*self._points.shape, max(len(known.u), maps.unknowns), max(entries, maps.entries))
            for other, entered in enumerate(self._entered):
                if entered is not None:
                    self._maps.enter(other, entered)
        self._maps.enter(row, known)
        self._entered[row] = known

    @staticmethod
    def _in_full(
        problems: list[LocalProblem], entered: list[AffineStep | None], together: Solution, alone: dict[int, Prox]
    ) -> list[Prox]:
        steps = []
        for row, (problem, known) in enumerate(zip(problems, entered, strict=True)):
            if row in alone or known is None:
                steps.append(alone[row])
            else:
                u, subgradient, residual = (part[row, : len(known.u)] for part in together[:3])
                steps.append(problem.exact_step(known.inverse.saddle.conditions, Solution(u, subgradient, residual)))
        return steps
