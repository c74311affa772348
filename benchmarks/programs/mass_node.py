"""One mass's controller as a process: AGENT MASSES COORDINATOR KEYS BIND ADVERTISE.

Each line of its input is a measured state, and is answered with a line of JSON.
"""

import asyncio
import json
import sys

import cvxpy as cp
import numpy as np

import proxmesh as pm
from benchmarks.programs.spring_chain import HORIZON, MOST_FORCE, WEIGHTS, advance


class MassPlan:
    """`positions` has the planned positions of this mass and of its neighbours, by their numbers."""

    def __init__(self, number: int, positions: dict[int, cp.Variable]) -> None:
        self.measured, self.force = cp.Parameter(2, value=np.zeros(2)), cp.Variable(HORIZON - 1)
        self._near = {other: plan for other, plan in positions.items() if abs(other - number) <= 1}
        position, velocity = positions[number], cp.Variable(HORIZON)
        neighbours = sum(plan[:-1] for other, plan in self._near.items() if other != number)
        later = advance("masses", position[:-1], velocity[:-1], neighbours, self.force)
        self.constraints = [
            cp.hstack([position[0], velocity[0]]) == self.measured,
            position[1:] == later[0],
            velocity[1:] == later[1],
            cp.abs(self.force) <= MOST_FORCE,
        ]
        parts = position, velocity, self.force
        self.cost = sum(weight * cp.sum_squares(part) for weight, part in zip(WEIGHTS, parts, strict=True))

    @classmethod
    def alone(cls, number: int, masses: int) -> "MassPlan":
        return cls(number, {other: cp.Variable(HORIZON) for other in range(masses)})

    def measure(self, state: np.ndarray) -> None:
        self.measured.value = state.copy()

    def first_force(self) -> float:
        return self.force.value[0]

    def operator(self) -> pm.Operator:
        shared = {f"position_{other}": plan for other, plan in self._near.items()}
        return pm.from_cvxpy(cp.Problem(cp.Minimize(self.cost), self.constraints), shared=shared)


async def serve(agent: str, masses: str, coordinator: str, keys: str, bind: str, advertise: str) -> None:
    plan, lines = MassPlan.alone(int(agent), int(masses)), asyncio.StreamReader()
    await asyncio.get_running_loop().connect_read_pipe(lambda: asyncio.StreamReaderProtocol(lines), sys.stdin)
    places = {"coordinator": coordinator, "keys": keys, "bind": bind, "advertise": advertise}
    async with pm.connect(plan.operator(), id=int(agent), **places) as node:
        async for line in lines:
            state, rounds = json.loads(line)
            plan.measure(np.array(state))
            result = await node.solve(shift=1, rounds=rounds)
            print(json.dumps([result.status, result.rounds, plan.first_force()]), flush=True)


if __name__ == "__main__":
    asyncio.run(serve(*sys.argv[1:]))
