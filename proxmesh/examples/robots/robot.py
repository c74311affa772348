"""A wheeled robot: how it moves, and the path that it plans among the others."""

from typing import Any

import casadi as ca
import numpy as np

import proxmesh as pm

STEP_S = 0.5
HORIZON = 14  # steps
FASTEST_M_S, SHARPEST_RAD_S = 1.2, 1.5
APART_M = 1.0  # Between the robots' centres. They are 0.8 m wide, and the rest is for plans that are cut short.


def dock(number: int, robots: int) -> np.ndarray:
    """Where a robot starts. Its goal is the opposite point of the floor."""
    angle = 2 * np.pi * number / robots + 0.3 * np.sin(1 + 2 * number)
    return np.array([3.5 * np.cos(angle), 2.5 * np.sin(angle)])


def moved(pose: Any, speed: Any, turn: Any) -> tuple[Any, Any, Any]:
    """One step later. For numbers and for CasADi expressions."""
    x, y, heading = pose
    midway = heading + STEP_S * turn / 2
    return x + STEP_S * speed * ca.cos(midway), y + STEP_S * speed * ca.sin(midway), heading + STEP_S * turn


class Robot:
    def __init__(self, number: int, robots: int) -> None:
        start = dock(number, robots)
        self.pose, self.target = np.r_[start, np.arctan2(*-start[::-1])], -start
        self.opti = opti = ca.Opti()
        # What changes from one step to the next is a parameter, so the problem is compiled once.
        self.measured, self.goal = opti.parameter(3), opti.parameter(2)
        # The robots agree on all the paths. Each row is a place in metres, one step after the last.
        self.paths = {f"path_{other}": opti.variable(HORIZON, 2) for other in range(robots)}
        for other, path in enumerate(self.paths.values()):
            opti.set_initial(path, np.tile(dock(other, robots), (HORIZON, 1)))
        self.path = own = self.paths[f"path_{number}"]
        heading, self.speed, self.turn = (opti.variable(HORIZON) for _ in range(3))
        opti.set_initial(heading, self.pose[2])

        poses = ca.vertcat(self.measured.T, ca.horzcat(own, heading))
        opti.subject_to(poses[1:, :] == ca.horzcat(*moved(ca.horzsplit(poses[:-1, :]), self.speed, self.turn)))
        opti.subject_to(opti.bounded(-FASTEST_M_S, self.speed, FASTEST_M_S))
        opti.subject_to(opti.bounded(-SHARPEST_RAD_S, self.turn, SHARPEST_RAD_S))
        for path in list(self.paths.values())[:number]:  # One robot of each pair states the rule for both.
            opti.subject_to(ca.sum2((own - path) ** 2) >= APART_M**2)
        away = own - ca.repmat(self.goal.T, HORIZON)
        opti.minimize(ca.sumsqr(away) + ca.sumsqr(self.speed) + ca.sumsqr(self.turn))
        self.look()

    def look(self) -> None:
        self.opti.set_value(self.measured, self.pose)
        self.opti.set_value(self.goal, self.target)

    def drive(self, speed: float, turn: float) -> None:
        """Stands in for the real robot."""
        self.pose = np.array(moved(self.pose, speed, turn), dtype=float)

    def operator(self) -> Any:
        names = {"pose": self.measured, "goal": self.goal, "speed": self.speed, "turn": self.turn}
        agent: Any = pm.from_casadi(self.opti, shared=self.paths, names=names)
        way, seconds = ca.vertcat(self.measured[:2].T, self.path), [f"{STEP_S * k:g} s" for k in range(HORIZON + 1)]
        agent.display = lambda step, sums: [
            pm.Chart("Planned paths", seconds, "m", paths={"": agent.evaluate(way, step)}, private=False)
        ]
        return agent


def build(agent: int, agents: int) -> pm.Operator:
    return Robot(agent, agents).operator()
