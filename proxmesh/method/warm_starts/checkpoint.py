"""What outlives an epoch, and so what a snapshot holds. Any z with any opposite duals is a valid start."""

from typing import NamedTuple

from proxmesh.operators.penalty import Array


class Checkpoint(NamedTuple):
    round: int = 0
    completed: int = 0
    """The last round whose duals were updated."""
    windows: int = 0
    alpha: float | None = None
    """With `metric`, the common penalty."""
    metric: Array | None = None
    z: Array | None = None
    """Here and in `links`, NaN stands for an entry that is new to the block."""
    duals: Array | None = None
    """As forces, S y, which do not depend on the penalty."""
    links: Array | None = None
    """The penalty of each dual, where links have their own."""
    sequence: int = 1
    """The solve that `round` and `completed` count in."""
    carried_over: bool = False
    """The state comes from an earlier solve."""
    size: int = 0
    """The length of z where all agents hold all of it, or 0."""
    before: tuple[int, int] = (0, 0)
    """The solve that it was handed on from, and the rounds that were completed there."""
    unrouted: Array | None = None
    """For each entry of z, the force that it had from links which have gone since."""
    shift: int = 0
    """The places by which the horizon has moved, and z and the duals have yet to."""

    @property
    def warm(self) -> bool:
        return bool(self.completed or self.carried_over)

    def reached(self) -> tuple[int, ...]:
        """Orders checkpoints by how far they got."""
        return self.sequence, self.completed, self.carried_over, *self.before

    def handed_on(self, sequence: int, shift: int) -> "Checkpoint":
        """As the start of that solve."""
        anew = self._replace(round=0, completed=0, sequence=sequence, before=(self.sequence, self.completed))
        return anew._replace(carried_over=self.warm, windows=int(self.warm), shift=self.shift + shift)

    def fits(self, size: int) -> bool:
        return self.size in (0, size)

    def common(self) -> "Checkpoint":
        """What is the same at every block."""
        return self._replace(z=None, duals=None, links=None, unrouted=None, shift=0)
