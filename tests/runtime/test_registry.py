"""The coordinator's and the uplink's state machines, without I/O."""

import itertools
import random
from functools import cache

import numpy as np
import pytest

from proxmesh.coordinator.planner import Planner
from proxmesh.coordinator.registry import Registry
from proxmesh.method.reports import Log, Outcome
from proxmesh.method.settings import Settings
from proxmesh.node.uplink import BUFFER_BYTES, Uplink
from proxmesh.protocol.endings import ending
from proxmesh.protocol.messages import Echo, Finished, Hello, Logged, NodeState, Plan, Refusal, Stop, Wait, decode
from proxmesh.topology.network import make_network
from proxmesh.wire.address import Address
from proxmesh.wire.key_files import make_keys, seal

ring = cache(lambda agents: make_network("ring", agents))
IDLE = NodeState("running", 0, [], 0.0, 0.0, 0, 0)


def registry(agents=2, members=(), fresh="new", now=0.0, settings=None, **memory):
    return Registry(Planner(ring(agents), None, settings or Settings(), ""), members, fresh, now, **memory)


def hello(first, stop=None, incarnation=1, plan=None, bound=False, proofs=(), total=0, over=False, loaded=True):
    past = (plan.run, plan.fit, plan.signature) if plan else ("", "", "")
    agents = range(first, stop or first + 1)
    identity = agents, total, 1000 * first + incarnation, Address("127.0.0.1", 1 + first), list(proofs)
    return Hello(*identity, *past, bound, over, [None] * len(agents) if loaded else None)


def tell(hub, message, route=None, key=""):
    """The answers to the sender. A hello comes over a connection of its process's own."""
    route = route or str(message.incarnation).encode()
    hub.post.outgoing.clear()
    hub.receive(route, key, message)
    return [answer for where, answer in hub.post.outgoing if where == route]


def log(agent, number, rows=1):
    return Log(range(agent, agent + 1), np.full((rows, 4), number), np.empty((0, 6)), np.empty((0, 2)), np.zeros(1), [])


def planned(hub, plans=(None, None), **options):
    for agent, plan in enumerate(plans):
        tell(hub, hello(agent, plan=plan, **options))
    return [tell(hub, hello(agent, plan=plan, **options))[0] for agent, plan in enumerate(plans)]


def test_agents_go_to_a_new_process_only_if_the_holder_does_not_answer():
    hub = registry()
    planned(hub)
    assert tell(hub, hello(1, incarnation=2))[0].registered is False
    (echo,) = [message for _, message in hub.post.outgoing if isinstance(message, Echo)]
    tell(hub, echo, b"1001")
    assert "id taken" in tell(hub, hello(1, incarnation=2))[0].reason

    assert isinstance(tell(hub, hello(1, incarnation=3))[0], Wait)
    hub.tick(4.0)
    assert isinstance(tell(hub, hello(1, incarnation=3))[0], Plan)
    assert hub.nodes[1].restarts == 1


def test_which_run_it_is():
    plans = planned(registry(fresh="old"))
    assert planned(registry(), (None, plans[1]))[0].run == "old", "a snapshot brings its run"
    assert planned(registry(unfinished="old"))[0].run == "new", "no node has anything to resume"
    assert planned(registry(finished="old"), plans)[0].run == "new", "a leftover of a finished run"
    assert planned(registry(settings=Settings(alpha=3)), plans)[0].run == "new", "the state does not fit"
    longer = planned(registry(settings=Settings(max_rounds=7)), plans)[0]
    assert (longer.run, longer.token != plans[0].token) == ("old", True)
    assert planned(registry(), plans, bound=True)[0].token == plans[0].token, "a restarted coordinator changes nothing"


def test_a_stale_node_of_another_run_is_not_registered():
    stale = planned(registry(fresh="old"))[1]
    hub = registry()
    planned(hub)
    (answer,) = tell(hub, hello(1, incarnation=2, plan=stale, bound=True))
    assert (type(answer), answer.fatal, hub.nodes[1].restarts) == (Refusal, False, 0)


def test_a_key_admits_one_agent_and_a_node_speaks_only_for_its_own():
    coordinator, members = make_keys(3)
    hub, proofs = registry(3, coordinator.members), [keys.proof for keys in members]
    assert seal(proofs[0]) == coordinator.members[0][1]
    for claim in (hello(1, proofs=proofs[1:2]), hello(0, 2, proofs=proofs[:1]), hello(0, 2, proofs=proofs[:1] * 2)):
        assert "wrong key folder" in tell(hub, claim, key=members[0].public)[0].reason
    assert tell(hub, hello(0, 2, proofs=proofs[:2]), key=members[0].public) == [
        Wait(True, "waiting for agent 2 to join")
    ]
    assert tell(hub, Logged(1, log(2, 1)), b"1", members[0].public) == []
    assert hub.dropped == 1


def test_another_size_or_division_is_refused():
    hub = registry(4)
    assert "agents = 5" in tell(hub, hello(0, total=5))[0].reason
    tell(hub, hello(0, 2))
    tell(hub, hello(2, 4))
    assert "--id 2-3" in tell(hub, hello(3))[0].reason


def test_an_agent_that_never_joins_stalls_the_start():
    hub = registry(3, settings=Settings(stall_timeout=20))
    tell(hub, hello(0))
    hub.tick(19.0)
    assert not hub.ending
    hub.tick(21.0)
    assert (hub.ending.status, hub.ending.message) == ("stalled", "agents 1, 2 did not join within 21 s")
    assert hub.post.outgoing[-1] == (b"1", Stop(hub.ending, "", False))


def test_a_node_that_crashes_at_the_very_end_is_told_the_answer_if_it_comes_back_with_its_snapshot():
    hub = registry()
    plans = planned(hub)
    answer = Outcome("converged", "met", 9, range(1), np.ones((1, 2)), [], np.ones(2))
    tell(hub, Finished(1, answer, 1.0, True), b"1")
    hub.disconnected(b"1001")
    hub.tick(1.0)
    assert not hub.done
    assert [type(answer) for answer in tell(hub, hello(1, incarnation=2))] == [Wait]
    stop = tell(hub, hello(1, incarnation=3, plan=plans[1]))[-1]
    assert (stop.outcome.status, stop.late) == ("converged", True)
    hub.tick(20.0)
    result = hub.result(hub.ending)
    assert (hub.done, result.status, result.message) == (True, "converged", "met; no last report came from agent 1")


@pytest.mark.parametrize("status", ["converged", "infeasible", "failed", "stalled"])
def test_a_new_process_waits_for_the_next_run_while_the_last_one_is_ending(status):
    hub = registry()
    planned(hub)
    solution = np.ones(2) if status == "converged" else None
    tell(hub, Finished(1, Outcome(status, "", 9, range(1), np.ones((1, 2)), [], solution), 1.0, True), b"1")
    (answer,) = tell(hub, hello(0, incarnation=2))
    assert (type(answer), answer.registered, hub.all_queued) == (Wait, False, False)
    hub.tick(2.0)
    assert [route for route, message in hub.post.outgoing if isinstance(message, Stop)] == [b"1001"]
    assert hub.nodes[0].finished, "the report of the process before it stays"
    tell(hub, hello(1, incarnation=2))
    assert hub.all_queued


def test_a_report_for_the_coordinator_before_does_not_end_the_next_ones_run():
    plan = planned(registry(fresh="old"))[1]
    late = hello(1, plan=plan, bound=True, over=True)
    assert type(tell(registry(), late)[0]) is Refusal
    assert tell(registry(unfinished="old"), late)[0].registered, "a coordinator that was restarted does collect it"


def test_the_plan_waits_for_every_model_but_a_replacement_gets_it_while_loading():
    hub = registry(settings=Settings(stall_timeout=20))
    tell(hub, hello(0))
    for now in range(0, 60, 2):
        hub.tick(float(now))
        assert tell(hub, hello(1, loaded=False)) == [Wait(True, "waiting for agent 1 to load the model")]
    assert not tell(hub, hello(1))[0].late
    hub.disconnected(b"1001")
    assert tell(hub, hello(1, incarnation=2, loaded=False))[0].late


def test_hundreds_of_nodes_each_get_their_own_neighbours():
    hub = registry(600)
    for agent in range(600):
        tell(hub, hello(agent))
    plans = {plan.layout.agents.start: plan for _, plan in hub.post.outgoing}
    assert len(plans) == 600
    assert [(contact.first, contact.address.port) for contact in plans[0].contacts] == [(1, 2), (599, 600)]


def test_without_a_coordinator_the_log_buffer_is_bounded_and_keeps_the_newest():
    uplink = Uplink(lambda: hello(0), lambda: IDLE, 0.0)
    for number in range(1, 301):
        uplink.log(log(0, number, rows=1000))
    uplink.receive(Wait(True, ""))
    oldest = decode(uplink.outgoing[1]).number
    assert 0.9 * BUFFER_BYTES < (301 - oldest) * 32_000 < 1.1 * BUFFER_BYTES


def test_a_broken_connection_is_redialled_soon_but_a_busy_coordinator_is_given_time():
    for hung_up in (False, True):
        uplink = Uplink(lambda: hello(0), lambda: IDLE, 0.0)
        uplink.receive(Wait(True, ""))
        uplink.tick(1.0, hung_up)
        assert uplink.redial == hung_up


class Caller:
    """An uplink on a connection that keeps order, and loses what is in flight when it is cut."""

    routes = itertools.count()

    def __init__(self, agent):
        self.plan, self.logged = None, 0
        self.uplink = Uplink(lambda: hello(agent, plan=self.plan, bound=bool(self.plan)), lambda: IDLE, 0.0)
        self.cut()

    def cut(self):
        self.route, self.inbox = str(next(self.routes)).encode(), []
        self.uplink.outgoing.clear()


@pytest.mark.parametrize("seed", range(40))
def test_cut_connections_and_a_restarted_coordinator_lose_no_log_that_was_not_acknowledged(seed):
    chance, hub, callers = random.Random(seed), registry(), [Caller(0), Caller(1)]
    received, restart = [], chance.randrange(80)
    for step in range(160):
        now = 0.2 * step
        if step == restart and callers[0].logged < 15 > callers[1].logged:
            hub = registry(fresh="newer", now=now)
            for caller in callers:
                caller.cut()
        for agent, caller in enumerate(callers):
            uplink = caller.uplink
            uplink.tick(now)
            if caller.plan and caller.logged < 20 and chance.random() < 0.5:
                caller.logged += 1
                uplink.log(log(agent, caller.logged))
            if step == 120:
                uplink.finish(ending("max_rounds", "", range(agent, agent + 1)), 1.0, True)
            if uplink.redial or (step < 100 and chance.random() < 0.15):
                uplink.redial = False
                caller.cut()
            while caller.inbox:
                uplink.receive(message := caller.inbox.pop(0))
                caller.plan = message if isinstance(message, Plan) else caller.plan
            while uplink.outgoing:
                hub.receive(caller.route, "", decode(uplink.outgoing.pop(0)))
        hub.tick(now)
        for caller in callers:
            caller.inbox += [message for route, message in hub.post.outgoing if route == caller.route]
        received += [(entry.agents.start, entry.rounds[0, 0]) for entry in hub.logs]
        hub.post.outgoing.clear()
        hub.logs.clear()
    assert hub.done
    assert callers[0].plan.token == callers[1].plan.token
    for agent, caller in enumerate(callers):
        assert caller.uplink.delivered
        assert list(dict.fromkeys(number for who, number in received if who == agent)) == list(range(1, 21))
