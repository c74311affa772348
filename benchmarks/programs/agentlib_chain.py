"""A chain under AgentLib-MPC's decentralised ADMM, in one process: PLANT BODIES STEPS SOLVER PENALTY ITERATIONS."""

import json
import logging
import sys

import casadi as ca
import numpy as np
from agentlib.utils.multi_agent_system import LocalMASAgency
from agentlib_mpc.models.casadi_model import (
    CasadiInput,
    CasadiModel,
    CasadiModelConfig,
    CasadiOutput,
    CasadiState,
)
from spring_chain import HORIZON, MOST_FORCE, WEIGHTS, advance, drive

PLANT = sys.argv[1]  # AgentLib loads this file again for each model.
QUIET = {
    "osqp": {"error_on_fail": False},
    "qpoases": {"printLevel": "none", "sparse": True},
    "sqpmethod": {"qpsol": "osqp", "qpsol_options": {"error_on_fail": False, "osqp": {"verbose": False}}},
}


class MassConfig(CasadiModelConfig):
    inputs: list[CasadiInput] = [CasadiInput(name=name, value=0) for name in ("force", "left", "right")]  # noqa: RUF012
    states: list[CasadiState] = [CasadiState(name=name, value=0) for name in ("position", "velocity")]  # noqa: RUF012
    outputs: list[CasadiOutput] = [CasadiOutput(name="own")]  # noqa: RUF012


class Mass(CasadiModel):
    """With a time step of 1, its Euler integrator gives exactly the plant's map."""

    config: MassConfig

    def setup_system(self):
        position, velocity, force = self.position.sym, self.velocity.sym, self.force.sym
        later = advance(PLANT, position, velocity, self.left.sym + self.right.sym, force, ca.sin)
        self.position.ode, self.velocity.ode, self.own.alg = later[0] - position, later[1] - velocity, position
        parts = zip(WEIGHTS, (position, velocity, force), "pvf", strict=True)
        return self.create_combined_objective(
            *(self.create_sub_objective(expressions=part**2, weight=weight, name=name) for weight, part, name in parts)
        )


def agent(number, masses, solver, penalty, iterations):
    near = {"left": number - 1, "own": number, "right": number + 1}
    module = {
        "module_id": "admm",
        "type": "agentlib_mpc.admm_local",
        "optimization_backend": {
            "type": "casadi_admm",
            "model": {"type": {"file": __file__, "class_name": "Mass"}},
            "discretization_options": {"method": "multiple_shooting", "integrator": "euler"},
            "solver": {"name": solver, "options": dict(QUIET.get(solver, {}))},
        },
        "time_step": 1,
        "prediction_horizon": HORIZON,
        "penalty_factor": penalty,
        "max_iterations": iterations,
        "registration_period": 0,
        "controls": [{"name": "force", "value": 0, "lb": -MOST_FORCE, "ub": MOST_FORCE}],
        "states": [{"name": name, "value": 0, "alias": f"{name}_{number}"} for name in ("position", "velocity")],
        "inputs": [{"name": name, "value": 0} for name, other in near.items() if not 0 <= other < masses],
        "couplings": [
            {"name": name, "value": 0, "alias": f"plan_{other}"} for name, other in near.items() if 0 <= other < masses
        ],
    }
    module["controls"][0]["alias"] = f"force_{number}"
    return {"id": f"mass{number}", "modules": [{"module_id": "link", "type": "local_broadcast"}, module]}


def main(masses, steps, solver, penalty, iterations):
    logging.disable(logging.WARNING)  # It warns at every step that uses all its iterations.
    configs = [agent(number, masses, solver, penalty, iterations) for number in range(masses)]
    agency = LocalMASAgency(agent_configs=configs, env={"rt": False})
    modules = [agency.get_agent(config["id"]).get_module("admm") for config in configs]
    ends = iter(np.arange(steps) + 0.9)

    def controller(states):
        for module, (position, velocity) in zip(modules, states.tolist(), strict=True):
            module.set("position", position)
            module.set("velocity", velocity)
        agency.env.run(until=next(ends))
        return np.array([module.get("force").value for module in modules], float)

    print(json.dumps(drive(PLANT, controller, masses, steps)._asdict()))


if __name__ == "__main__":
    main(int(sys.argv[2]), int(sys.argv[3]), sys.argv[4], float(sys.argv[5]), int(sys.argv[6]))
