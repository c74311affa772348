"""`proxmesh keys`, and reading its folders."""

import json
import shutil
import stat

import pytest

from proxmesh import InputError
from proxmesh.wire.admissions import Admissions, Member
from proxmesh.wire.key_files import agent_keys, any_keys, coordinator_keys, seal, write_keys
from tests.support import proxmesh


@pytest.fixture
def keys(tmp_path):
    write_keys(tmp_path / "keys", 3, keep=False)
    return tmp_path / "keys"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_command_fills_empty_mount_points_and_never_overwrites(tmp_path):
    for name in ("coordinator", "agent-0", "agent-1"):
        (tmp_path / name).mkdir()
    assert proxmesh("keys", tmp_path, "--agents", 2, "--if-missing").returncode == 0
    before = contents(tmp_path)
    assert proxmesh("keys", tmp_path, "--agents", 2, "--if-missing").returncode == 0
    again = proxmesh("keys", tmp_path, "--agents", 2)
    assert (again.returncode, "never overwritten" in again.stderr) == (2, True)
    assert contents(tmp_path) == before


def test_each_secret_is_private_and_in_one_file_only(keys):
    secrets = list(keys.glob("*/secret.key"))
    assert len(secrets) == 4
    for path in secrets:
        assert stat.S_IMODE(path.stat().st_mode) == 0o600
        secret = json.loads(path.read_text())["secret"].encode()
        assert [file for file, data in contents(keys).items() if secret in data] == [path]


def test_a_set_gains_agents_and_keeps_its_keys(keys):
    hub, first = coordinator_keys(keys), agent_keys(keys, range(3))
    listed = (keys / "coordinator/public.json").read_bytes()
    assert write_keys(keys, 4, keep=True) == range(3, 4)
    [fourth] = agent_keys(keys, range(3, 4))
    (keys / "coordinator/public.json").write_bytes(listed)  # As if that call had been killed before its last write.
    assert write_keys(keys, 5, keep=True) == range(3, 5)
    assert not write_keys(keys, 2, keep=True)
    everyone = agent_keys(keys, range(5))
    assert (everyone[:4], everyone[4].coordinator) == ([*first, fourth], hub.public)
    assert coordinator_keys(keys) == hub._replace(members=[[each.public, seal(each.proof)] for each in everyone])


def test_revoking_an_invited_agent_also_withdraws_a_key_that_was_added_for_it(keys):
    admissions = Admissions(joined=[Member(3, "invited", "seal")])
    write_keys(keys, 4, keep=True)
    hub = coordinator_keys(keys)
    assert admissions.members(hub)[3].key == "invited"
    admissions.revoke(range(3, 4), hub)
    assert sorted(admissions.members(hub)) == [0, 1, 2]


def test_an_incomplete_set_is_not_kept_in_silence(keys):
    shutil.rmtree(keys / "agent-1")
    with pytest.raises(InputError, match="no complete set.*agent-1"):
        write_keys(keys, 3, keep=True)


def test_a_block_and_a_lone_agent_find_their_keys_in_the_set(keys):
    assert [held.owner for held in agent_keys(keys, range(1, 3))] == ["agent-1", "agent-2"]
    assert agent_keys(keys, range(1, 2)) == agent_keys(keys / "agent-1", range(1, 2))
    assert any_keys(keys) == coordinator_keys(keys / "coordinator")


@pytest.mark.parametrize(
    ("folder", "agents", "words"),
    [
        ("agent-2", range(1, 2), "holds the keys of agent-2, but this node is agent 1"),
        ("coordinator", range(1), "holds the keys of the coordinator"),
        ("agent-0", range(2), "agent-I folders inside"),
        ("nowhere", range(1), "cannot read .*secret.key"),
    ],
)
def test_the_wrong_folder_is_called_so(keys, folder, agents, words):
    with pytest.raises(InputError, match=f"wrong key folder: .*{words}"):
        agent_keys(keys / folder, agents)


def test_the_coordinator_refuses_an_agents_folder(keys):
    with pytest.raises(InputError, match="wrong key folder.*agent-0"):
        coordinator_keys(keys / "agent-0")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "damaged"),
        ("[]", "damaged"),
        ('{"format": 1, "owner": "agent-0", "secret": "short"}', "damaged"),
        (json.dumps({"format": 1, "owner": "agent-0", "secret": "0" * 40}), "damaged"),
        ('{"format": 2}', "newer proxmesh"),
    ],
)
def test_a_damaged_or_newer_secret(keys, text, words):
    (keys / "agent-0/secret.key").write_text(text)
    with pytest.raises(InputError, match=words):
        agent_keys(keys / "agent-0", range(1))
