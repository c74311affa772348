"""One robot's controller: at each step it plans with the other robots, and drives the plan's first half second."""

import argparse
import logging
import time

from robot import STEP_S, Robot, dock

import proxmesh as pm

ROBOTS = 4
CROSSING = 20  # steps, after which all turn back


def control(options: argparse.Namespace) -> None:
    robot = Robot(options.id, ROBOTS)
    agent = robot.operator()
    with pm.connect(agent, id=options.id, coordinator=options.coordinator, keys=options.keys) as node:
        node.ready()
        for step in range(options.crossings * CROSSING):
            began = time.monotonic()
            robot.target = dock(options.id, ROBOTS) * (1 if step // CROSSING % 2 else -1)
            robot.look()
            # The robots stand while they plan a new crossing to the tolerance. On the way, a few rounds are enough.
            result = node.solve(shift=1, rounds=options.rounds if step % CROSSING else None)
            if (speeds := agent.value(robot.speed)) is not None:  # With no plan, it stays where it is.
                robot.drive(speeds[0], agent.value(robot.turn)[0])
            print(f"step {step:3}: at {robot.pose[0]:.3f}, {robot.pose[1]:.3f} m, {result.status}", flush=True)
            time.sleep(max(began + options.period - time.monotonic(), 0))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("id", type=int, help="the robot's number, from 0")
    parser.add_argument("--coordinator", default="127.0.0.1:7000", metavar="HOST:PORT")
    parser.add_argument("--keys", metavar="DIR", help="this robot's key folder, needed beyond loopback")
    parser.add_argument("--crossings", type=int, default=10, help="how often to cross the floor")
    parser.add_argument("--period", type=float, default=STEP_S, help="the seconds that a step lasts")
    parser.add_argument("--rounds", type=int, default=10, help="the rounds of each solve on the way")
    logging.basicConfig(format="%(message)s")
    try:
        control(parser.parse_args())
    except pm.InputError as error:
        parser.exit(2, f"error: {error}\n")
    except KeyboardInterrupt:
        parser.exit(130)
