"""Readings and plans through a real Mosquitto."""

import asyncio
import json
import socket
import threading

import pytest

from proxmesh.feeds.broker import Broker
from proxmesh.feeds.mqtt import MqttLink
from tests.live.fleet import samples
from tests.runtime.cluster import until


def published(broker, topic, load):
    def found():
        plan = json.loads(broker.retained(f"{topic}/plan") or "{}")
        return plan.get("values") == {"load": pytest.approx(load, abs=1e-3)} and plan

    return until(found, f"a plan of {load}")


def online(broker, topic, word="true"):
    until(lambda: broker.retained(f"{topic}/online") == word, f"{topic}/online to be {word}")


def test_readings_and_plans_go_on_when_the_broker_or_a_node_restarts(fleet, broker):
    run = fleet()
    addresses = [("--mqtt", f"mqtt://127.0.0.1:{broker.port}/{topic}") for topic in ("north", "farm/south")]
    run.coordinator("--watch")
    for agent, address in enumerate(addresses):
        run.site(agent, *address)
    until(lambda: "warning: the broker at" in run.said(0))
    broker.start()
    online(broker, "north")
    online(broker, "farm/south")
    broker.send("north/inputs/wish", "5", "--retain")
    broker.send("farm/south/inputs", '{"wish": 3, "least": 0}')
    first = published(broker, "north", 4)
    published(broker, "farm/south", 2)

    listener = broker.listen("north/refused")
    until(lambda: broker.send("north/inputs/wish", "unavailable") or listener.poll() is not None)
    assert "is not JSON" in json.loads(listener.communicate()[0])["error"]
    assert run.said(0).count("refused a reading") == 1

    run.kill(0)
    online(broker, "north", "false")
    run.site(0, *addresses[0])
    online(broker, "north")
    broker.send("farm/south/inputs/wish", "5")
    assert (
        published(broker, "north", 3)["inputs"] == first["inputs"]
    )  # The retained reading is not taken for a new one.

    broker.kill()
    until(lambda: samples(run.ask(1, "/metrics")[1])["mqtt_connected"] == 0)
    run.put(1, wish=7)
    run.planned(0, load=2)
    broker.start()
    published(broker, "north", 2)
    online(broker, "north")
    for wish in range(20):
        broker.send("north/inputs/wish", wish / 2)
    published(broker, "north", 4.25)
    run.processes[0].terminate()
    assert run.exit(0) == 0 and broker.retained("north/online") == "false"


def test_with_a_password_and_tls(fleet, broker):
    certificate = broker.secure("site", "open sesame")
    broker.start()
    run = fleet(agents=1)
    run.write("password", "open sesame\n")

    def start(name, *options, **environment):
        address = f"mqtts://site@127.0.0.1:{broker.port}/{name}"
        run.spawn(name, "run", run.problem, "--watch", "--mqtt", address, *options, **environment)

    start("right", "--mqtt-ca", certificate, "--mqtt-password-file", run.folder / "password")
    start("mistaken", "--mqtt-ca", certificate, PROXMESH_MQTT_PASSWORD="close sesame")
    start("untrusting", PROXMESH_MQTT_PASSWORD="open sesame")
    online(broker, "right")
    broker.send("right/inputs/wish", "2.5")
    published(broker, "right", 2.5)
    until(lambda: "check the user and the password" in run.said("mistaken"))
    until(lambda: "certificate verify failed" in run.said("untrusting"))
    assert not any("sesame" in run.said(name) for name in run.processes)


def test_a_link_that_is_closed_while_it_dials_does_not_stay(broker, monkeypatch):
    broker.start()
    dial, dialling, closed = socket.create_connection, [], threading.Event()

    def slowly(*arguments, **options):
        dialling.append(threading.current_thread())
        closed.wait()
        return dial(*arguments, **options)

    async def open_and_close():
        link = MqttLink(Broker.parse(f"mqtt://127.0.0.1:{broker.port}/site", "", None), None, "agent 0")
        link.open()
        until(lambda: dialling, "it to dial")
        await link.close()
        closed.set()

    monkeypatch.setattr(socket, "create_connection", slowly)
    asyncio.run(open_and_close())
    dialling[0].join(10)
    assert not dialling[0].is_alive()
