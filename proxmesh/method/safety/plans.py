"""Turns a block's last steps into plans that keep to their allowances."""

from collections.abc import Callable

from proxmesh.method.faults import blaming
from proxmesh.method.rounds.agents import Agents, Steps
from proxmesh.method.rounds.sums import Exchanges, Sums
from proxmesh.method.safety.allowances import Allowances, Lent
from proxmesh.method.safety.restraint import keeps_to, restrained, usage
from proxmesh.method.status import Status
from proxmesh.method.termination.verdict import Verdict

MOST_PASSES = 8
"""For a solve that has a verdict. The first is enough unless some agent cannot give way."""
GENEROUS = 2.0
"""The others then give way by this many times their even part, as some of them cannot either."""


class Plans:
    """`steps` are the plans so far."""

    def __init__(self, agents: Agents, steps: Steps, allowances: Allowances) -> None:
        self._agents, self.steps, self._allowances = agents, steps, allowances

    def unsafe(self) -> list[int]:
        """The agents whose plans exceed their allowances."""
        agents, found = self._agents, []
        each = zip(agents.numbers, agents.operators, self.steps.each(), strict=True)
        for index, (agent, operator, step) in enumerate(each):
            with blaming(agent):
                found += [] if keeps_to(operator, step, self._allowances.of(index, operator)) else [agent]
        return found

    def restrain(self, lent: Lent | None = None) -> None:
        """With `lent`, those who can also make room for what others lack."""
        agents, steps = self._agents, self.steps
        forces, z, details = steps.forces(), steps.z.copy(), []
        weights = steps.penalty.diagonal(z.shape[1]) + 0 * z
        each = zip(agents.numbers, agents.operators, steps.places, steps.each(), strict=True)
        for index, (agent, operator, place, step) in enumerate(each):
            with blaming(agent):
                allowance, held = self._allowances.of(index, operator), (forces[place], weights[place])
                step = restrained(operator, step, *held, allowance)
                if lent and lent.lacking[index].any():
                    smaller = restrained(operator, step, *held, allowance - GENEROUS * lent.lacking[index])
                    step = smaller if keeps_to(operator, smaller, allowance) else step
            z[place] = step.z
            details.append(step._replace(residual=None))
        self.steps = Steps(z + steps.penalty.move(forces), steps.penalty, z, details, steps.places)

    def lend_once(self, sums: Sums) -> Exchanges[None]:
        """For a solve that is cut short."""
        yield from self._lend(sums, everywhere=False)
        self.restrain()

    def settle(
        self, sums: Sums, verdict: Verdict, measure: Callable[[Steps], Exchanges[Verdict]]
    ) -> Exchanges[Verdict]:
        """For a solve that has a verdict. If a plan has to change, they are all measured again."""
        measured = verdict
        for earlier in range(MOST_PASSES):
            if not (lent := (yield from self._lend(sums, everywhere=True))).short:
                break
            self.restrain(lent if earlier else None)
            unsafe = sums.adding(len(self.unsafe()))
            measured = yield from measure(self.steps)
            if not unsafe.decision.values[0]:
                break
        change = abs((measured.objective or 0.0) - (verdict.objective or 0.0))
        if verdict.status == Status.CONVERGED and change > 2 * verdict.forecast.allowance:
            message = f"{verdict.message}, but keeping every plan within its allowance changed the cost by {change:.1e}"
            return measured._replace(status=Status.INACCURATE, message=message)
        return measured

    def _lend(self, sums: Sums, everywhere: bool) -> Exchanges[Lent]:
        agents, used = self._agents, []
        for agent, operator, step in zip(agents.numbers, agents.operators, self.steps.each(), strict=True):
            with blaming(agent):
                used.append(usage(operator, step))
        return self._allowances.lend(agents, sums, used, everywhere)
