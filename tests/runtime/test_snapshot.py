"""A snapshot is used whole or not at all."""

import stat
from contextlib import closing

import pytest

from proxmesh import InputError, Resolvent, Result
from proxmesh.method.settings import Settings
from proxmesh.node.snapshot import NAME, Snapshot, UnusableError, pack_snapshot, read_snapshot, write_snapshot
from proxmesh.node.store import Fingerprint, NodeStore
from proxmesh.protocol.messages import Plan
from tests.runtime.world import World, layouts

PLAN = Plan("run", "signature", "fit", 7, layouts("path", (1,), ())[0], Settings(), [])
SNAPSHOT = Snapshot("data", "", 7001, PLAN, 1.5, [], {"z": b"12345678"})


@pytest.fixture
def store(tmp_path):
    write_snapshot(tmp_path, pack_snapshot(SNAPSHOT))
    with closing(NodeStore("")) as store:
        store.open(tmp_path, range(1), lambda: Fingerprint("data"))
        yield store


def test_no_cut_and_no_changed_byte_goes_unnoticed(store, tmp_path):
    path = tmp_path / NAME
    assert read_snapshot(tmp_path, range(1)).state == SNAPSHOT.state
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    whole = path.read_bytes()
    for place in range(len(whole)):
        for damaged in (whole[:place], whole[:place] + bytes([whole[place] ^ 0x40]) + whole[place + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(UnusableError):
                read_snapshot(tmp_path, range(1))


def test_a_foreign_one_is_reported_and_a_newer_one_refused(store, tmp_path, caplog):
    def resumed(plan, agents=range(1), data="data"):
        with closing(NodeStore("")) as other:
            other.open(tmp_path, agents, lambda: Fingerprint(data))
            return other.resume(plan, 0.0)

    assert resumed(PLAN._replace(signature="other limits")).state == SNAPSHOT.state
    assert resumed(PLAN, data="other data") is None
    assert resumed(PLAN, agents=range(1, 2)) is None
    assert resumed(PLAN._replace(run="other")) is None
    assert resumed(PLAN._replace(fit="other")) is None
    assert all(
        words in caplog.text for words in ("another problem", "another node's", "another run", "settings differ")
    )
    (tmp_path / NAME).write_bytes(b"proxmesh snapshot 99\n")
    with pytest.raises(InputError, match="newer proxmesh"):
        resumed(PLAN)


def test_a_slow_write_cannot_bring_a_finished_run_back(store, tmp_path):
    world = World(tolerance=0)
    world.start_all().run(until=0.1).solving_seconds[1] = 100.0
    late = store.checkpoint(world.run(until=2).hosts[0].sync)
    store.conclude(Result("converged", "", 1, 0.0), None)
    late()
    assert not (tmp_path / NAME).exists()


def test_a_failing_disk_costs_one_warning(store, tmp_path, caplog):
    (tmp_path / "result.json").mkdir()
    for _ in range(2):
        store.conclude(Result("stopped", "", 1, 0.0), None)
    assert caplog.text.count("warning: ") == 1


@pytest.mark.parametrize(("size", "seconds"), [(2, 1.0), (62_500, 4.0)])
def test_a_large_state_is_written_less_often(store, size, seconds):
    world = World(sizes=(1, 1), alpha=1, accelerate=False, tolerance=0, max_rounds=2)
    world.operators = [Resolvent(lambda point, alpha: point, size)] * 2
    sync = world.start_all().run(until=0).hosts[0].sync
    world.run(until=0.4)
    sync.links.now = seconds - 0.1
    assert store.checkpoint(sync) is None
    sync.links.now = seconds
    assert store.checkpoint(sync)
