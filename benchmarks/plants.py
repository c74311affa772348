"""The chains of the control benchmarks: each body's plan, and a central controller."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import casadi as ca
import cvxpy as cp
import numpy as np

import proxmesh as pm
from benchmarks.programs.mass_node import MassPlan
from benchmarks.programs.spring_chain import HORIZON, MOST_FORCE, WEIGHTS, advance

Controller = Callable[[np.ndarray], np.ndarray]
"""From a row (position, velocity) for each body to the forces."""


class PendulumPlan:
    """As `MassPlan`, on a CasADi `opti`."""

    def __init__(self, opti: ca.Opti, number: int, angles: dict[int, ca.MX]) -> None:
        self._opti, self._measured, self.torque = opti, opti.parameter(2), opti.variable(HORIZON - 1)
        self._near = {other: plan for other, plan in angles.items() if abs(other - number) <= 1}
        angle, velocity = angles[number], opti.variable(HORIZON)
        neighbours = sum(plan[:-1] for other, plan in self._near.items() if other != number)
        later = advance("pendulums", angle[:-1], velocity[:-1], neighbours, self.torque, ca.sin)
        opti.subject_to([ca.vertcat(angle[0], velocity[0]) == self._measured, angle[1:] == later[0]])
        opti.subject_to([velocity[1:] == later[1], opti.bounded(-MOST_FORCE, self.torque, MOST_FORCE)])
        parts = angle, velocity, self.torque
        self.cost = sum(weight * ca.sumsqr(part) for weight, part in zip(WEIGHTS, parts, strict=True))
        self.measure(np.zeros(2))

    @classmethod
    def alone(cls, number: int, bodies: int) -> "PendulumPlan":
        opti = ca.Opti()
        return cls(opti, number, {other: opti.variable(HORIZON) for other in range(bodies) if abs(other - number) <= 1})

    def measure(self, state: np.ndarray) -> None:
        self._opti.set_value(self._measured, state)

    def first_force(self) -> float:
        return self._agent.value(self.torque)[0]

    def operator(self) -> pm.Operator:
        self._opti.minimize(self.cost)
        self._agent = pm.from_casadi(self._opti, {f"angle_{other}": plan for other, plan in self._near.items()})
        return self._agent


def measure(plans: Sequence[MassPlan | PendulumPlan], states: np.ndarray) -> None:
    for plan, state in zip(plans, states, strict=True):
        plan.measure(state)


def _clarabel(bodies: int) -> Controller:
    positions = {number: cp.Variable(HORIZON) for number in range(bodies)}
    plans = [MassPlan(number, positions) for number in positions]
    cost, constraints = sum(plan.cost for plan in plans), [each for plan in plans for each in plan.constraints]
    problem = cp.Problem(cp.Minimize(cost), constraints)

    def controller(states: np.ndarray) -> np.ndarray:
        measure(plans, states)
        problem.solve(solver="CLARABEL")
        return np.array([plan.first_force() for plan in plans])

    return controller


def _ipopt(bodies: int) -> Controller:
    opti = ca.Opti()
    angles = {number: opti.variable(HORIZON) for number in range(bodies)}
    plans = [PendulumPlan(opti, number, angles) for number in angles]
    opti.minimize(sum(plan.cost for plan in plans))
    opti.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes"})
    torques = ca.vertcat(*(plan.torque[0] for plan in plans))

    def controller(states: np.ndarray) -> np.ndarray:
        measure(plans, states)
        found = opti.solve()
        opti.set_initial(opti.x, found.value(opti.x))
        return found.value(torques)

    return controller


class Plant(NamedTuple):
    name: str
    plan: Callable[[int, int], MassPlan | PendulumPlan]
    """From a body's number, and how many there are."""
    central: Callable[[int], Controller]
    central_name: str
    peer_solvers: tuple[str, ...]
    """Those of AgentLib-MPC that can solve it."""


MASSES = Plant("masses", MassPlan.alone, _clarabel, "CVXPY with Clarabel", ("osqp", "qpoases", "fatrop", "ipopt"))
PENDULUMS = Plant("pendulums", PendulumPlan.alone, _ipopt, "CasADi with Ipopt", ("ipopt", "fatrop", "sqpmethod"))
