"""All that a block keeps of its past, and how that changes from one solve, or one layout, to the next."""

from collections.abc import Sequence

import numpy as np

from proxmesh.method.layout import Layout
from proxmesh.method.opening.epoch import Epoch, Start
from proxmesh.method.rounds.agents import Steps
from proxmesh.method.safety.allowances import Allowances
from proxmesh.method.status import HOPELESS, Status
from proxmesh.method.termination.lag import Lag, backlog
from proxmesh.method.warm_starts.carry_over import carried_over
from proxmesh.method.warm_starts.checkpoint import Checkpoint
from proxmesh.method.warm_starts.last_answer import Answer
from proxmesh.method.warm_starts.windup import Windup


class Memory:
    def __init__(self, saved: Checkpoint) -> None:
        self.round, self.completed, self.sequence = saved.round, saved.completed, saved.sequence
        self.start = Start()
        """What the next opening must know of the state."""
        self.epoch: Epoch | None = None
        self.steps: Steps | None = None
        """The latest proximal steps, and the epoch that took them. Either both are there or neither."""
        self.shift: int | None = None
        """How far the horizon has moved since those steps. None while they are for the present data."""
        self.answer: Answer | None = None
        """If those steps converged."""
        self._saved: Checkpoint | None = saved
        """The state, or None while it lives in the epoch's round."""
        self.lag, self.allowances, self._windup = Lag(), Allowances(), Windup()

    def checkpoint(self) -> Checkpoint:
        if self._saved is not None:
            return self._saved
        assert self.epoch
        penalties = self.epoch.penalties
        present = self.epoch.start._replace(
            round=self.round,
            completed=self.completed,
            sequence=self.sequence,
            windows=self.epoch.tuner.windows,
            z=penalties.round.own.copy(),
            duals=penalties.common.force(penalties.round.duals),
            size=0 if penalties.round.holdings.coordinates is not None else self.epoch.space.size,
        )
        return penalties.remembered(present)

    def rest_at(self, saved: Checkpoint) -> None:
        """Go on from this state, whatever becomes of the epoch's round."""
        self._saved, self.round, self.completed = saved, saved.round, saved.completed

    def enter(self, epoch: Epoch, steps: Steps) -> None:
        """These are the epoch's first steps."""
        self.epoch, self.steps, self.shift, self.answer, self._saved = epoch, steps, None, None, None
        self.start = Start(forecast=epoch.forecast, resumable=True)
        if not epoch.start.warm:
            self.lag.clear()

    def lagging(self, status: Status, costs: Sequence[float]) -> bool:
        """If the solve ends now. `costs` are those of the latest steps, where they are known."""
        if status == Status.CONVERGED or status in HOPELESS:
            self.lag.clear()
            return False
        if not (self.epoch and self.steps and self.completed and self._saved is None):
            return self.lag.judge(None)
        own = np.array(costs) if costs else self.epoch.agents.terms(self.steps).costs
        return self.lag.judge(backlog(self.epoch.penalties, self.epoch.space.variables, own))

    def next_solve(self, status: Status, spoilt: bool, changed: bool, shift: int, sequence: int) -> None:
        """`status` is how the last solve ended, and `spoilt` says that its state is of no use."""
        saved, start, epoch = self.checkpoint(), self.start, self.epoch
        doubtful = self._windup.seen(saved, settled=not self.lag.lagging)
        if epoch and epoch.retuner and self._saved is None:
            if status == Status.CONVERGED or epoch.tuner.adapted:
                saved = epoch.retuner.after_tuned_solve(saved, shift)
            else:
                saved = epoch.retuner.after_short_solve(saved, epoch.first, shift, self.lag.lagging)
        saved = saved._replace(carried_over=True) if self._saved is None else saved  # Even with no round behind it.
        saved = saved.handed_on(sequence, shift)
        if epoch and epoch.retuner:
            saved = epoch.retuner.advised(saved, self.lag.lagging)
        self.start = start._replace(changed=changed, doubtful=start.doubtful or doubtful, spoilt=start.spoilt or spoilt)
        self.answer = None if changed else self.answer
        if self.start.spoilt:
            self.epoch = self.steps = None
        self.lag.next_solve()
        self.allowances = self.allowances if sequence == self.sequence else Allowances()
        self.shift, self.sequence = (self.shift or 0) + shift, sequence
        self.rest_at(saved)

    def replan(self, old: Layout, new: Layout, spoilt: bool) -> None:
        self._saved = carried_over(self.checkpoint(), old, new)
        self.start = self.start._replace(changed=True, spoilt=self.start.spoilt or spoilt)
        self.epoch = self.steps = self.answer = None
        self.lag.replan()
