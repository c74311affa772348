"""`invite`, `join` and `revoke`, with real processes on loopback."""

import json
import shutil
import stat
import time
from contextlib import closing

import numpy as np
import pytest
import zmq

from proxmesh.coordinator.gate import TRIES_PER_SECOND, Gate
from proxmesh.problem import load_problem
from proxmesh.protocol import messages as m
from proxmesh.wire.key_files import agent_keys, coordinator_keys, make_keys, seal
from proxmesh.wire.sockets import Access
from proxmesh.wire.token import Token
from tests.runtime import model
from tests.runtime.cluster import until
from tests.support import ROOT


@pytest.fixture
def hub(cluster, monkeypatch):
    """Makes a cluster that has no keys yet. Its folder is every node's, and the problem file is the hub's alone."""

    def make(**options):
        run = cluster(keys=False, **options)
        run.keys = run.folder / "keys"
        (run.folder / "hub").mkdir()
        run.problem = run.problem.rename(run.folder / "hub/problem.toml")
        monkeypatch.chdir(run.folder)
        return run

    return make


def admin(run, command, ids, *options, status=0):
    run.spawn(command, command, "--keys", run.keys, "--id", ids, *options)
    assert run.exit(command) == status, run.said(command)
    del run.processes[command]
    return run.printed(command) if status == 0 else run.said(command)


def invite(run, ids, *options):
    [token] = admin(run, "invite", ids, "--coordinator", run.address, *options).splitlines()
    return token


def join(run, name, *arguments):
    return run.spawn(name, "join", *arguments, "--out", run.out(name))


def refused(run, name, *arguments):
    join(run, name, *arguments)
    assert run.exit(name) == 2, run.said(name)
    del run.processes[name]
    return run.said(name)


def answer_to(run, keys, data, seconds=30):
    with zmq.Context() as context, closing(context.socket(zmq.DEALER)) as dealer:
        dealer.linger = 0
        dealer.curve_secretkey, dealer.curve_publickey = keys.secret.encode(), keys.public.encode()
        dealer.curve_serverkey = keys.coordinator.encode()
        dealer.connect(f"tcp://{run.address}")
        for message in data:
            dealer.send(message)
        assert dealer.poll(1000 * seconds)
        return m.decode(dealer.recv())


def test_machines_join_and_rejoin_and_no_secret_reaches_the_hub(hub):
    run = hub(agents=4)
    run.coordinator()
    tokens = {ids: invite(run, ids) for ids in ("0", "1-2", "3")}
    for ids, token in tokens.items():
        join(run, ids, token, "--share-decisions") if ids == "3" else join(run, ids, token)
    run.advance()
    run.kill("0", "1-2")
    join(run, "0", tokens["0"])
    join(run, "1-2")
    run.advance(restarts=2)
    run.hurry()
    run.converged()
    assert [path.name for path in run.out("coordinator").glob("decisions/*")] == ["agent-3.csv"]
    own = list(run.folder.glob("out-*/joined/agent-*/secret.key"))
    assert [stat.S_IMODE(path.stat().st_mode) for path in own] == [0o600] * 4
    secrets = [json.loads(path.read_text())["secret"] for path in own]
    spent = [secret for token in tokens.values() for secret in (token, Token.parse(token).keys.secret)]
    for folder, absent in ((run.keys, secrets + spent), (run.out("coordinator"), secrets), (run.out("0"), spent)):
        stored = b"".join(path.read_bytes() for path in folder.rglob("*") if path.is_file())
        assert not [secret for secret in absent if secret.encode() in stored]


def test_each_bad_token_is_told_apart(hub):
    run = hub()
    run.coordinator()
    expired, good, withdrawn = invite(run, 0, "--expires", "0.1s"), invite(run, 1), invite(run, 2)
    admin(run, "revoke", 2)
    join(run, "first", good, "--keys-only")
    assert run.exit("first") == 0
    before = agent_keys(run.out("first") / "joined", range(1, 2))
    time.sleep(max(Token.parse(expired).expires - time.time(), 0))
    parsed = Token.parse(good)
    assert "has been used already" in refused(run, "second", good)
    for token, words in (
        (expired, "this token expired at"),
        (withdrawn, "does not know this token"),
        (good[:-9], "mistyped or cut short"),
        (parsed._replace(secret=bytes(16)).text, "does not know this token"),
        (parsed._replace(secret=bytes(16), coordinator=make_keys(0)[0].public).text, "not the coordinator that made"),
        (Token.parse(invite(run, 0))._replace(agents=range(2)).text, "a key for each of its agents"),
    ):
        assert words in refused(run, "first", token)
    assert agent_keys(run.out("first") / "joined", range(1, 2)) == before
    assert "give the token" in refused(run, "third")
    (run.out("third") / "joined").mkdir(parents=True)
    (run.out("third") / "joined/problem.toml").write_text("mine")
    assert "in the way" in refused(run, "third", invite(run, 0))
    assert "numbered 0 to 2" in admin(run, "invite", 3, "--coordinator", run.address, status=2)
    assert "nothing was revoked" in admin(run, "revoke", 2, status=2)


def test_a_token_can_do_nothing_but_join_and_a_crash_loses_nothing(hub):
    run = hub()
    first = run.coordinator()
    text = invite(run, 1)
    token, own = Token.parse(text), coordinator_keys(run.keys)
    assert "can do nothing but" in answer_to(run, token.keys, [m.encode(m.Query())]).reason
    large, taken = m.ProblemFile("x" * 1000), m.Join([(own.public, seal(b""))])
    assert "not new" in answer_to(run, token.keys, [m.encode(large), m.encode(taken)]).reason
    # The node dies with its keys made; its request arrives, and the answer does not.
    first.kill()
    first.join()
    join(run, 1, text)
    [pending] = until(lambda: list(run.out(1).glob("joined/pending-*.json")), "the node's keys")
    run.kill(1)
    [secret] = json.loads(pending.read_text())["secrets"]
    keys = own._replace(secret=secret, public=zmq.curve_public(secret.encode()).decode())
    run.coordinator()
    request = m.encode(m.Join([(keys.public, seal(keys.proof))]))
    assert answer_to(run, token.keys, [request]).text == run.problem.read_text()
    shutil.copytree(run.out(1), run.out("copy"))
    assert "does not know" in refused(run, 1, token._replace(secret=bytes(16)).text)
    for name, arguments in ((1, [text]), ("copy", [])):
        join(run, name, *arguments, "--keys-only")
        assert run.exit(name) == 0, run.said(name)
        assert agent_keys(run.out(name) / "joined", range(1, 2))[0].secret == secret


def test_one_address_gets_few_tries_and_does_not_shut_out_others(monkeypatch):
    monkeypatch.setattr(time, "monotonic", lambda: 5.0)
    gate = Gate(make_keys(0)[0], None, load_problem("dispatch"))
    verdicts = [gate.screen("key", "one") for _ in range(TRIES_PER_SECOND + 1)] + [gate.screen("key", "other")]
    assert verdicts[-3:] == [Access.UNKNOWN, Access.DEFERRED, Access.UNKNOWN]
    monkeypatch.setattr(time, "monotonic", lambda: 6.0)
    assert gate.screen("key", "one") == Access.UNKNOWN


def test_the_releases_keys_mix_with_tokens_and_one_is_replaced_in_the_run(hub):
    run = hub(agents=4)
    shutil.copytree(ROOT / "tests/released/interrupted-run/keys", run.keys)
    shutil.copy(model.__file__, run.problem.parent)
    (run.problem.parent / "slow").touch()
    run.coordinator()
    for agent in range(3):
        run.node(agent)
    join(run, 3, invite(run, 3))
    run.advance()
    admin(run, "revoke", 1)
    for _ in range(2):
        assert (run.exit(1), "has been revoked" in run.said(1)) == (2, True)
        run.node(1)
    run.exit(1)
    join(run, 1, invite(run, 1))
    run.advance(restarts=1)
    run.hurry()
    (run.problem.parent / "slow").unlink()
    run.converged()


def test_neighbours_drop_a_revoked_node_that_does_not_hear_of_it(hub):
    """It is revoked while the coordinator is down, and goes on from its snapshot with a wrong address for it."""
    run = hub()
    run.coordinator()
    for agent in range(3):
        join(run, agent, invite(run, agent))
    run.advance()
    run.snapshots(1)
    run.kill("coordinator", 1)
    admin(run, "revoke", 1)
    join(run, 1, "--coordinator", run.free_address())
    until(lambda: "resuming from the snapshot" in run.said(1), "the revoked node to go on")
    run.coordinator()
    until(lambda: len(run.status()["nodes"]) == 2, "the others to register")
    run.hurry()
    marks = {agent: len(run.said(agent)) for agent in range(3)}
    until(lambda: all("waiting for agent" in run.said(agent)[marks[agent] :] for agent in marks), "it to be shut out")
    assert all(run.processes[agent].is_alive() for agent in range(3))
    run.kill(1)
    join(run, 1, invite(run, 1))
    run.converged()


def test_a_node_that_is_revoked_while_the_coordinator_is_down_exits_when_that_returns(hub):
    run = hub(agents=2)
    run.coordinator()
    for agent in range(2):
        join(run, agent, invite(run, agent))
    run.advance()
    run.kill("coordinator")
    admin(run, "revoke", 1)
    run.coordinator()
    assert (run.exit(1), "has been revoked" in run.said(1)) == (2, True)


def test_a_standing_network_follows_the_hubs_problem_file_and_takes_a_new_node(hub):
    run = hub(agents=2, slow=False)
    run.coordinator("--watch")
    for agent in range(2):
        join(run, agent, invite(run, agent), "--watch")

    def solved(shift):
        result = (run.out("coordinator") / "result.json").exists() and run.result("coordinator")
        return result and result["solution"] and np.allclose(result["solution"], model.answer(2, shift), atol=1e-4)

    until(lambda: solved(0.0), "the first answer")
    original = run.problem.read_text()
    run.problem.write_text(f"{original}shift = 2.0\n")
    until(lambda: solved(2.0), "the answer to the edited file")
    admin(run, "revoke", 1)
    assert run.exit(1) == 2
    join(run, 1, invite(run, 1), "--watch")
    run.problem.write_text(f"{original}shift = 3.0\n")
    until(lambda: solved(3.0), "an answer with the new node")
    run.kill("coordinator")
    run.problem.write_text(f"{original}shift = 5.0\n")
    run.coordinator("--watch")
    until(lambda: solved(5.0), "the answer to the new coordinator's file")
