"""Gives the nodes their plans: the first, and a new one whenever the lineup or the names change. No I/O."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from proxmesh.coordinator.attendance import Attendance
from proxmesh.coordinator.ledger import Ledger
from proxmesh.coordinator.planner import Lineup, Planner
from proxmesh.coordinator.post import Post
from proxmesh.coordinator.registration import Registration
from proxmesh.coordinator.run_file import KnownRuns
from proxmesh.errors import InputError
from proxmesh.method.reports import Outcome
from proxmesh.method.status import Status
from proxmesh.protocol.endings import ending
from proxmesh.protocol.messages import Probe, Proposal, Stop
from proxmesh.records.text import name_agents


class Dispatcher:
    """`fresh` names the run if it is a new one. `solved` is the last solve of the unfinished run that is `known`.

    `started` is called when the first plans go out, and `failed` if names conflict in a network that cannot wait
    for others.
    """

    def __init__(
        self,
        planner: Planner,
        nodes: Mapping[int, Registration],
        post: Post,
        ledger: Ledger,
        fresh: str,
        known: KnownRuns,
        solved: int,
        started: Callable[[], None],
        failed: Callable[[Outcome], None],
    ) -> None:
        self.planner, self._nodes, self._post, self._ledger = planner, nodes, post, ledger
        self._fresh, self.known, self._solved, self._started, self._failed = fresh, known, solved, started, failed
        self.attendance = Attendance(planner, known.open_plans)
        self.run = ""
        self.obstacle = ""
        """Why the network waits although it has lost something that it might do without."""
        self._proposal: tuple[Lineup, Proposal] | None = None
        """The lineup that waits for its nodes to build their operators."""
        self._conflict: Outcome | None = None
        """Why the names that the nodes have from its solve on make no plan."""
        self._tried: Lineup | None = None
        """The lineup that was last planned or had a conflict, while no node's names have changed."""

    def counts(self, node: Registration) -> bool:
        """Whether it is in the plan, or there is none yet."""
        return not self.planner.layouts or self.planner.includes(node.agents)

    def reconsider(self) -> None:
        """A node has other operators."""
        self._tried = None

    def review(self, now: float, sequence: int = 0) -> bool:
        """Plan, or plan anew, if that is called for. `sequence` is the solve for which a node has changed its names.

        Returns whether plans have gone out.
        """
        planner, before = self.planner, self.planner.lineup
        lineup = self.attendance.wanted(self._nodes, now)
        nodes = [self._nodes[block.start] for block in lineup.blocks] if lineup else []
        built = lineup is not None and self._propose(lineup, nodes)
        self._explain_wait(nodes)
        if lineup is None or not built or lineup == self._tried:
            return False
        self._tried, self._conflict = lineup, None
        if lineup == before and not (planner.standing and planner.outdated(nodes)):
            return False
        try:
            excuses = [node.status.excuse for _, node in sorted(self._nodes.items()) if node.status.excuse]
            planner.divide(nodes, lineup, self.attendance.revision(lineup, self._nodes), excuses)
        except InputError as conflict:
            failure = ending(Status.FAILED, str(conflict), bad_input=True)
            if planner.standing:
                self._conflict = replace(failure, sequence=sequence)
            else:
                self._failed(failure)
            return False
        if lineup != before:
            self._post.lines += self.attendance.follow(before, self._nodes, now)
        if before is None:
            self._start(nodes)
        self._proposal = None
        for node in nodes:
            node.solved = max(node.solved, self._ledger.ended * (node.since == planner.revision > 0))
            self.send_plan(node, sequence if lineup == before else 0)
        return True

    def stop_conflicting_solve(self, now: float) -> None:
        """Names may conflict only because some agents have yet to make the call that changes theirs."""
        nodes = list(filter(self.counts, self._nodes.values())) if self._conflict else []
        if self._conflict and (called := min(node.status.sequence for node in nodes)) >= self._conflict.sequence:
            stop = Stop(replace(self._conflict, sequence=called), self.run, late=False, stay=True)
            self._post.outgoing += [
                (node.route, stop) for node in nodes if node.solved < called and not node.silent(now)
            ]

    def advise(self, node: Registration) -> None:
        """Repeat whatever the node needs to know about the agents and links that come and go."""
        if self.planner.includes(node.agents) and node.status.revision < self.planner.revision:
            self.send_plan(node)
        if self._proposal and node.agents in self._proposal[0].blocks:
            self._post.send(node.route, self._proposal[1])
        if contacts := self.attendance.links.to_probe(node.agents.start, self._nodes):
            self._post.send(node.route, Probe(contacts))

    def send_plan(self, node: Registration, sequence: int = 0) -> None:
        node.trusted = True
        sequence = max(sequence, self._ledger.ended + 1)
        self._post.send(node.route, self.planner.plan(self.run, node.agents.start, self._nodes, sequence))

    def _propose(self, lineup: Lineup, nodes: list[Registration]) -> bool:
        """Whether the lineup's nodes have all built their operators for it. If not, they are asked to."""
        absent = self.planner.left_out(lineup)
        built = all((node.hello.absent, node.hello.objection) == (absent, "") for node in nodes)
        before, self._proposal = (
            self._proposal,
            None if built else (lineup, Proposal(absent, self.planner.settings.safe)),
        )
        if self._proposal and self._proposal != before:
            self._post.outgoing += [(node.route, self._proposal[1]) for node in nodes]
        return built and all(node.hello.declarations is not None for node in nodes)

    def _explain_wait(self, nodes: list[Registration]) -> None:
        obstacle, absent = self.attendance.obstacle, self._proposal[1].absent if self._proposal else ()
        objections = [node.hello.objection for node in nodes if node.hello.objection and node.hello.absent == absent]
        if objections:
            obstacle = (
                f"the model cannot do without {name_agents(absent)}: {objections[0]}" if absent else objections[0]
            )
        if obstacle and obstacle != self.obstacle:
            self._post.lines.append(f"waiting, since {obstacle}")
        self.obstacle = obstacle

    def _start(self, nodes: list[Registration]) -> None:
        lines, (unfinished, finished, _) = self._post.lines, self.known
        lines += [f"warning: {warning}" for warning in self.planner.warnings]
        runs = [run for run in self.planner.resumable(nodes) if run != finished]
        self.run = self.run or (unfinished if unfinished in runs else runs[0] if runs else self._fresh)
        if self.planner.standing:
            counts_on = all(node.hello.live for node in nodes)  # Those who apply their plans rely on that.
            reached = [node.hello.sequence - 1 for node in nodes if counts_on or node.hello.run == self.run]
            reached.append(self._solved * (counts_on or self.run == unfinished))
            self._ledger.ended = max(self._ledger.ended, *reached)
            for node in nodes:
                node.late = (self.run != self._fresh or self._ledger.ended > 0) and not node.hello.bound
        local = [node.agents.start for node in nodes if node.hello.address.loopback]
        if 0 < len(local) < len(nodes):
            lines.append(
                f"warning: {name_agents(local)} gave a loopback address, which other machines lack; use --advertise"
            )
        self._started()
