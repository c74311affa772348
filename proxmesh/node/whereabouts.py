"""Notices when a node's machine has got another address, as by a new DHCP lease."""

from collections.abc import Callable

from proxmesh.protocol.endings import SILENT_SECONDS
from proxmesh.wire.address import Address
from proxmesh.wire.waking import BackgroundCall, Waker


class Whereabouts:
    """`find` gives the present address, if it can, and may block."""

    def __init__(self, address: Address, find: Callable[[], Address | None], waker: Waker) -> None:
        self.address, self._find, self._waker = address, find, waker
        self._looking: BackgroundCall[Address | None] | None = None
        self._looked_at = waker.now()

    def moved(self, troubled: bool) -> bool:
        """Whether `address` has just changed. It is looked up again only while the node's links are `troubled`."""
        before, now = self.address, self._waker.now()
        if self._looking and self._looking.done:
            self.address, self._looking, self._looked_at = self._looking.result() or before, None, now
        elif troubled and not self._looking and now - self._looked_at >= SILENT_SECONDS:
            self._looking = BackgroundCall(self._find, self._waker)
        return self.address != before
