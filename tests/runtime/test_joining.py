"""Nodes and a coordinator finding each other, and refusing each other."""

import asyncio
import os
import signal
import socket
import time
from collections import Counter

import msgpack
import numpy as np
import pytest
import zmq

import proxmesh as pm
from proxmesh.node.setup import parse_agents, scheduled_agent
from proxmesh.node.snapshot import read_snapshot
from proxmesh.protocol.endings import ending
from proxmesh.protocol.messages import VERSION, Goodbye, decode, encode
from proxmesh.wire.key_files import agent_keys, write_keys
from tests.runtime import model
from tests.runtime.cluster import until
from tests.support import proxmesh, require

# Recorded from the releases, by their version of the protocol.
HELLOS = {
    1: bytes.fromhex("9b01039200010363ae3132372e302e302e313a3730303190a0a0a0c2"),
    2: bytes.fromhex("dc001202039200010363ae3132372e302e302e313a3730303190a0a0a0c2c2c0c2010090a0"),
}
REFUSALS = {
    1: b"\x94\x01\r\xd93it speaks protocol version 2, and the coordinator 1\xc3",
    2: b"\x94\x02\x0e\xd93it speaks protocol version 3, and the coordinator 2\xc3",
}


@pytest.fixture
def context():
    context = zmq.Context()
    context.linger = 0
    yield context
    context.destroy(0)


def join(run, agent, **options):
    """A node in this process, which is cheaper than a command."""
    options = {"id": agent, "coordinator": str(run.address), **options}
    return asyncio.run(asyncio.wait_for(pm.run_node(pm.Resolvent(model.resolvent(agent), size=2), **options), 90))


def test_blocks_and_scheduled_nodes_start_in_any_order_and_say_for_whom_they_wait(cluster):
    run = cluster(agents=4, slow=False)
    run.node("0-2", "--coordinator", f"localhost:{run.address.port}")
    until(lambda: "waiting for the coordinator at localhost" in run.said("0-2"), "the node's notice")
    run.coordinator()
    until(lambda: all("waiting for agent 3 to join" in run.said(name) for name in ("0-2", "coordinator")), "notices")
    own = ("--keys", run.keys / "agent-{agent}", "--out", run.out("{agent}"), "--share-decisions")
    run.spawn(3, "node", run.problem, "--coordinator", run.address, *own, JOB_COMPLETION_INDEX="3")
    run.converged()
    assert [agent["id"] for agent in run.result("0-2")["agents"]] == [0, 1, 2]
    assert len(list(run.out("0-2").glob("decisions/*.csv"))) == 3
    assert [path.name for path in run.out("coordinator").glob("decisions/*")] == ["agent-3.csv"]


def test_ipv6(cluster):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        require(False, "this machine has no IPv6 loopback")
    cluster(agents=2, slow=False, host="::1").start().converged()


def test_a_live_run_refuses_wrong_nodes_and_drops_wrong_messages(cluster, context):
    run = cluster().start("--tolerance", 1e-11)
    run.advance()
    write_keys(run.folder / "other", 5, keep=False)
    for agent, keys, words in [
        (1, run.keys / "agent-1", "id taken: the node at 127.0.0.1:.* is agent 1, and is alive"),
        (1, run.folder / "other/agent-1", "wrong key folder: the coordinator at .* does not accept these keys"),
        (1, None, "uses keys; pass"),
    ]:
        with pytest.raises(pm.InputError, match=words):
            join(run, agent, keys=keys)

    def send(agent, target, *messages):
        own, server = (agent_keys(run.keys, range(each, each + 1))[0] for each in (agent, target))
        dealer = context.socket(zmq.DEALER)
        dealer.curve_secretkey, dealer.curve_publickey = own.secret.encode(), own.public.encode()
        dealer.curve_serverkey = server.public.encode()
        dealer.connect(f"tcp://{run.status()['nodes'][target]['address']}")
        for frames in messages:
            dealer.send_multipart(frames)
        return dealer

    def dropped():
        return [node["dropped"] for node in run.status()["nodes"]]

    run.snapshots(1)
    token = read_snapshot(run.out(1), range(1, 2)).plan.token

    def goodbye(token, sender):
        return [encode(Goodbye(token, sender, ending("failed", "this must have no effect")))]

    # A neighbour's key: rubbish, two frames, another run's word, and a word in another agent's name.
    dealers = [send(0, 1, [b"\xc1"], [b"two", b"frames"], goodbye(token + 1, 0), goodbye(token, 2))]
    # Agent 0 is no neighbour of agent 2, so its key is not admitted there.
    dealers.append(send(0, 2, goodbye(token, 1)))
    until(lambda: dropped()[:2] == [0, 4] and dropped()[2] >= 1, "the counts")
    run.hurry()
    run.converged()
    assert "messages dropped: 4" in run.said(1)
    assert "refused a node: id taken" in run.said("coordinator")


def test_the_coordinator_refuses_what_does_not_fit_its_problem(cluster, context):
    run = cluster(keys=False)
    run.coordinator()
    with pytest.raises(pm.InputError, match="id 3 is out of range.* 0 to 2"):
        join(run, 3)
    write_keys(run.folder / "keys", 1, keep=False)
    with pytest.raises(pm.InputError, match="runs without keys"):
        join(run, 0, keys=run.folder / "keys")

    dealer = context.socket(zmq.DEALER)
    dealer.connect(f"tcp://{run.address}")
    dealer.send(b"rubbish")
    for version, hello in HELLOS.items():
        dealer.send(hello)
        assert dealer.poll(60_000)
        answer = dealer.recv()
        assert f"protocol version {version}" in decode(answer).reason
        assert msgpack.unpackb(answer)[0] == VERSION, "all that the other version reads of it"
    assert run.status()["dropped"] == 3

    for command in (("coordinator", run.problem), ("node", run.problem, "--id", 0, "--coordinator", run.address)):
        done = proxmesh(*command, "--bind", run.address)
        assert (done.returncode, done.stderr.count("\n")) == (2, 1)
        assert f"port {run.address.port} is in use" in done.stderr

    run.tell("refuse")
    run.node(0)
    assert run.exit(0) == 2
    assert "the meter file is empty" in run.said(0)
    run.processes["coordinator"].terminate()
    assert run.exit("coordinator") == 1
    assert run.result("coordinator")["status"] == "stopped"


@pytest.mark.parametrize("version", REFUSALS)
def test_a_node_refuses_a_coordinator_of_another_version(cluster, context, version):
    run = cluster(keys=False)
    router = context.socket(zmq.ROUTER)
    router.bind(f"tcp://{run.address}")
    run.node(0)
    assert router.poll(60_000)
    router.send_multipart([router.recv_multipart()[0], REFUSALS[version]])
    assert run.exit(0) == 2
    assert f"speaks protocol version {version}, and this proxmesh version {VERSION}" in run.said(0)


def test_nodes_share_a_users_loop_without_blocking_it_and_can_be_cancelled(cluster):
    run = cluster(agents=3, keys=False)
    run.coordinator()
    handlers = [signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)]
    seen = {"solving": False, "go": False}

    def blocking(point, alpha):
        seen["solving"] = True
        while not seen["go"]:
            time.sleep(0.01)
        return model.resolvent(0)(point, alpha)

    async def program():
        others = [pm.Resolvent(model.resolvent(agent), size=2) for agent in (1, 2)]
        where = {"coordinator": str(run.address)}
        first = asyncio.create_task(pm.run_node(pm.Resolvent(blocking, size=2), id=0, **where))
        second = asyncio.create_task(pm.run_node(others, id=1, out=run.out(1), **where))
        while not seen["solving"]:  # Were the solve on the loop, this would never wake again.
            await asyncio.sleep(0.05)
        assert signal.getsignal(signal.SIGTERM) == handlers[0]
        second.cancel()
        with pytest.raises(asyncio.CancelledError):
            await second
        assert run.result(1)["status"] == "stopped"
        seen["go"] = True
        return await asyncio.gather(first, pm.run_node(others, id=1, out=run.out(1), **where))

    for result in asyncio.run(program()):
        assert isinstance(result, pm.Result)
        assert result.status == "converged"
        np.testing.assert_allclose(result.solution, model.answer(3), atol=1e-4)
    assert [signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)] == handlers
    run.converged("coordinator")


def test_names_that_resolve_only_later_are_retried_and_the_pace_is_kept(cluster, monkeypatch):
    run = cluster(agents=2, slow=False)
    run.coordinator("--pace", 0.05, "--tolerance", 0, "--max-rounds", 12)
    real, asked = socket.getaddrinfo, Counter()

    def late(host, *arguments, **options):
        asked[host] += 1
        if host.endswith(".invalid") and asked[host] == 1:
            raise socket.gaierror(socket.EAI_NONAME, "not yet")
        return real("127.0.0.1", *arguments, **options)

    async def program():
        where = {"coordinator": f"hub.invalid:{run.address.port}", "bind": "127.0.0.1", "keys": run.keys}
        operators = [pm.Resolvent(model.resolvent(agent), size=2) for agent in range(2)]
        nodes = (pm.run_node(operators[i], id=i, advertise=f"board-{i}.invalid", **where) for i in range(2))
        return await asyncio.gather(*nodes)

    monkeypatch.setattr(socket, "getaddrinfo", late)
    for result in asyncio.run(program()):
        assert (result.status, result.rounds) == ("max_rounds", 12)
        assert result.seconds >= 12 * 0.05
    assert min(asked[name] for name in ("hub.invalid", "board-0.invalid", "board-1.invalid")) >= 2


def test_a_node_imports_neither_scipy_nor_networkx(cluster):
    run = cluster(agents=1, keys=False)
    run.problem.write_text('[network]\nagents = 1\n[model]\nname = "wireless"\n')
    run.coordinator("--max-rounds", 5)
    options = ("--id", 0, "--coordinator", run.address, "--out", run.out(0))
    done = proxmesh("node", run.problem, *options, env={**os.environ, "PYTHONPROFILEIMPORTTIME": "1"})
    assert "5 rounds" in done.stdout
    assert {"numpy", "scipy", "networkx"} & set(done.stderr.split()) == {"numpy"}


@pytest.mark.parametrize(
    ("environment", "agent"),
    [
        ({"JOB_COMPLETION_INDEX": "4"}, 4),
        ({"SLURM_PROCID": "2", "SLURM_NTASKS": "8", "SLURM_ARRAY_TASK_ID": "5"}, 2),
        ({"SLURM_PROCID": "0", "SLURM_ARRAY_TASK_ID": "5"}, 5),
        ({"SLURM_PROCID": "0", "OMPI_COMM_WORLD_RANK": "3"}, 3),
        ({"PMI_RANK": "0"}, 0),
    ],
)
def test_a_scheduler_numbers_the_node(environment, agent):
    assert scheduled_agent(8, environment) == range(agent, agent + 1)


def test_ids_that_cannot_be_used():
    assert parse_agents(" 0-99", 100) == range(100)
    for text, words in [("8", "out of range"), ("3-8", "0 to 7"), ("-1", "must be"), ("5-2", "must be"), ("a", "must")]:
        with pytest.raises(pm.InputError, match=words):
            parse_agents(text, 8)
    with pytest.raises(pm.InputError, match="--id is missing"):
        scheduled_agent(8, {})
    with pytest.raises(pm.InputError, match="SLURM_PROCID 9 is out of range"):
        scheduled_agent(8, {"SLURM_PROCID": "9"})
