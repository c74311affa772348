"""Proximal-Correction itself, on the code that the nodes run."""

from proxmesh.baselines.system import AgentSystem, Rounds
from proxmesh.errors import ProxError
from proxmesh.method.block import Block
from proxmesh.method.settings import Settings
from proxmesh.method.tuning.penalties import weighted_round

_ENDLESS = Settings(tolerance=0, max_rounds=10**12)
_LOG_ROUNDS = 100
"""The blocks' logs are thrown away this often."""


def constant_penalty(system: AgentSystem, alpha: float) -> Rounds:
    """Algorithm 3.1, in which every agent holds all of z."""
    iteration = weighted_round(system.layout, system.holdings, accelerated=False)
    resolve = system.resolvent(alpha)
    while True:
        state = resolve(iteration.points(), iteration.own)
        iteration.update(state.z)
        yield state


def default(system: AgentSystem) -> Rounds:
    """With a block for each agent, so that all that a deployed run would send is seen and counted."""
    layouts = system.network.layouts([range(agent, agent + 1) for agent in range(system.count)])
    blocks = [Block(layout, [operator], _ENDLESS) for layout, operator in zip(layouts, system.given, strict=True)]
    for block in blocks:
        block.begin()
    done, sent = 0, _numbers([block.outbox for block in blocks])
    while True:
        outboxes = [block.outbox for block in blocks]
        for agent, block in enumerate(blocks):
            block.advance({peer: outboxes[peer][agent] for peer in outboxes[agent]})
            if block.outcome:
                raise ProxError(block.outcome.message)
        sent += _numbers([block.outbox for block in blocks])
        if blocks[0].round > done:
            steps = [block.steps.each()[0] for block in blocks if block.steps]
            yield system.state_of_blocks(steps, sent / (2 * len(system.network.edges)))
            done, sent = blocks[0].round, 0
            if done % _LOG_ROUNDS == 0:
                for block in blocks:
                    block.log.drain()


def _numbers(plain_data: object) -> int:
    """The floating-point numbers in a message. Labels and counters are framing, which no method is charged for."""
    if isinstance(plain_data, bytes | memoryview):
        return len(plain_data) // 8
    if isinstance(plain_data, dict):
        return sum(map(_numbers, plain_data.values()))
    if isinstance(plain_data, list | tuple):
        return sum(map(_numbers, plain_data))
    return isinstance(plain_data, float)
