"""A firewall that cuts a link, and then parts the nodes, under a network that stands."""

import json
from contextlib import suppress

import pytest

from tests.network.hosts import Network, require_namespaces
from tests.runtime.cluster import until
from tests.support import proxmesh

pytestmark = pytest.mark.timeout(600)

HUB = "10.77.0.100"
PROBLEM = """
[network]
agents = 3
graph = "ring"

[model]
name = "dispatch"
generators = "generators.csv"
demand = {demand}

[solver]
on_loss = "continue"
loss_timeout = 2
"""


def test_a_dead_link_and_a_partition_are_survived_and_taken_back(tmp_path):
    require_namespaces()
    problem = tmp_path / "problem.toml"
    problem.write_text(PROBLEM.format(demand=60))
    (tmp_path / "generators.csv").write_text("pmax,c2,c1\n" + "".join(f"500,{0.5 / slope},0\n" for slope in (1, 2, 3)))
    assert proxmesh("keys", tmp_path / "keys", "--agents", 3).returncode == 0
    with Network(tmp_path / "hosts") as network:
        hub = network.attach("hub", f"{HUB}/24")
        hosts = [network.attach(f"h{agent}", f"10.77.0.{agent + 1}/24") for agent in range(3)]
        common = f"{problem} --watch --out out --keys {tmp_path}/keys"
        coordinator = hub.start(f"proxmesh coordinator {common}/coordinator --bind 0.0.0.0:7000")
        for agent, host in enumerate(hosts):
            host.start(f"proxmesh node {common}/agent-{agent} --id {agent} --coordinator {HUB}:7000")

        def answers(host, price, absent):
            with suppress(FileNotFoundError):
                result = json.loads((host.home / "out/result.json").read_text())
                found = result["status"], result["solution"], result["absent"]
                return found == ("converged", [pytest.approx(price, rel=1e-4)], absent)

        def expect(price, absent=()):
            for host in (hub, *(host for agent, host in enumerate(hosts) if agent not in absent)):
                until(lambda: answers(host, price, list(absent)), f"{price} at {host.name}")  # noqa: B023

        def cut_off_first(*addresses):
            hosts[0].filter("input", *(f"ip saddr {address} drop" for address in addresses))

        expect(10)
        cut_off_first("10.77.0.2")
        problem.write_text(PROBLEM.format(demand=120))
        expect(20)
        assert "dropped the link between the nodes of agents 0 and 1" in hub.output(coordinator)
        cut_off_first()
        until(lambda: "took back the link" in hub.output(coordinator))

        for beyond in ((), (HUB,)):
            cut_off_first("10.77.0.2", "10.77.0.3", *beyond)
            expect(24, [0])
            assert answers(hosts[0], 20, []), "the side that is cut off has no answer of its own"
            cut_off_first()
            expect(20)


def test_neighbours_that_both_get_new_addresses_find_each_other_again(tmp_path):
    require_namespaces()
    problem, two = tmp_path / "problem.toml", PROBLEM.partition("[solver]")[0].replace("agents = 3", "agents = 2")
    problem.write_text(two.format(demand=30))
    (tmp_path / "generators.csv").write_text("pmax,c2,c1\n500,0.5,0\n500,0.25,0\n")
    with Network(tmp_path / "hosts") as network:
        hub = network.attach("hub", f"{HUB}/24")
        hosts = [network.attach(f"h{agent}", f"10.77.0.{agent + 1}/24") for agent in range(2)]
        common = f"{problem} --watch --out out --insecure"
        hub.start(f"proxmesh coordinator {common} --bind 0.0.0.0:7000")
        for agent, host in enumerate(hosts):
            host.start(f"proxmesh node {common} --id {agent} --coordinator {HUB}:7000")

        def price():
            with suppress(FileNotFoundError):
                return json.loads((hub.home / "out/result.json").read_text())["solution"]

        until(lambda: price() == [pytest.approx(10, rel=1e-4)])
        for agent, host in enumerate(hosts):
            host.ip("address flush dev eth0", f"address add 10.77.0.{agent + 51}/24 dev eth0")
        problem.write_text(two.format(demand=60))
        until(lambda: price() == [pytest.approx(20, rel=1e-4)])
