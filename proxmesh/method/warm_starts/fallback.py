"""Decisions for a solve that ends before its first round: one proximal step of each agent, with no neighbour's help."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from proxmesh.method.faults import blaming
from proxmesh.method.layout import Layout
from proxmesh.method.opening.space import agree
from proxmesh.method.outcomes import reported
from proxmesh.method.reports import Outcome
from proxmesh.method.safety.allowances import Allowances
from proxmesh.method.safety.restraint import keeps_to, restrained
from proxmesh.method.settings import Settings
from proxmesh.method.warm_starts.memory import Memory
from proxmesh.method.warm_starts.shift import shifted_copies
from proxmesh.operators.base import Operator
from proxmesh.operators.penalty import EXACT, Penalty


def step_alone(memory: Memory, layout: Layout, given: Sequence[Operator], settings: Settings, shift: int) -> bool:
    """Bring the latest steps up to the present data, as if no neighbour had changed its plan. False if none fit."""
    epoch, steps = memory.epoch, memory.steps
    if not (epoch and steps):
        return False
    agents, shift = epoch.agents, shift + (memory.shift or 0)
    if given is not epoch.given:
        memory.shift = shift  # The steps are outdated, whatever follows.
        if layout.declarations is None and [one.size for one in given] != [one.size for one in epoch.given]:
            return False
        space, operators = agree(layout, given, epoch.introduction, settings)
        if space != epoch.space or any(one.shape < epoch.introduction.shape for one in given):
            return False
        agents.replace(operators)
    points, z = (shifted_copies(each, agents.holdings, epoch.space, shift) for each in (steps.points, steps.z))
    memory.epoch, memory.steps = epoch._replace(given=given), agents.step(points, steps.penalty, EXACT, z)
    memory.shift = memory.answer = None
    return True


def cold_outcome(bare: Outcome, given: Sequence[Operator], allowances: Allowances | None) -> Outcome:
    """`bare` with a step from the first guess, which needs no plan; or as it is, if the size of z is not known."""
    operators, steps, unsafe = [], [], []
    size = next((one.size for one in given if one.size is not None), None)
    if size is None:
        return bare
    for index, (agent, one) in enumerate(zip(bare.agents, given, strict=True)):
        with blaming(agent):
            operators.append(operator := one.aligned(None, one.labels))
            zero, guess = np.zeros(size if operator.size is None else operator.size), operator.initial_guess()
            start = zero if guess is None else np.asarray(guess, dtype=float)
            step = operator.prox(start, Penalty(1.0), EXACT, start)
            if allowances:
                step = restrained(operator, step, start - step.z, zero + 1, allowance := allowances.of(index, operator))
                unsafe += [] if keeps_to(operator, step, allowance) else [agent]
            steps.append(step)
    bare = replace(bare, unsafe=unsafe if allowances else None)
    if all(one.declarations is not None for one in operators):
        parts = [list(one.declarations or ()) for one in operators]
        declarations = {part.name: part for own in parts for part in own}
        place = {name: at for at, name in enumerate(declarations)}
        z, held = np.concatenate([step.z for step in steps])[None], [[place[one.name] for one in own] for own in parts]
        bare = replace(bare, z=z, declarations=tuple(declarations.values()), held=held)
    elif len({len(step.z) for step in steps}) == 1:
        bare = replace(bare, z=np.array([step.z for step in steps]), names=list(operators[0].names or ()))
    return reported(bare, operators, steps, {})
