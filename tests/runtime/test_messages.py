"""The decoder gives a checked message or MalformedError, whatever it is fed."""

import re
from contextlib import suppress
from dataclasses import replace

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from proxmesh.method.reports import Log, Outcome
from proxmesh.method.settings import Settings
from proxmesh.operators.base import Declaration
from proxmesh.operators.display import Chart, Exhibits, Quantity
from proxmesh.protocol import messages as m
from proxmesh.protocol.messages import decode, encode
from proxmesh.topology.network import make_network
from proxmesh.wire.address import Address
from proxmesh.wire.codec import MalformedError, VersionError
from tests.support import ROOT

HERE = Address("::1", 7000)
LAYOUT = make_network("ring", 4).layouts([range(2), range(2, 3), range(3, 4)])[0]
DECISIONS = {1: {"slot": [np.int64(3)], "kw": [np.float64(0.5)], "name": ["Zoë"]}}
OUTCOME = Outcome("converged", "fine", 9, range(2), np.eye(2), ["x", "y"], np.ones(2), 1.5, 0.0, False, DECISIONS)
PARTS = (Declaration("x"), Declaration("y"))
NAMED = replace(OUTCOME, z=np.ones((1, 3)), declarations=PARTS, held=[[0, 1], [1]], tables={"lines": DECISIONS})
LOG = Log(range(2), np.ones((3, 4)), np.ones((1, 6)), np.ones((2, 4)), np.zeros(2), ["x", "y"])
SAMPLES = [
    m.Update(b"header", 5, [b"12345678", []]),
    m.Heartbeat(7, 1, 2, 3, 4, 5, True, 0.5, HERE, False, [m.Straggler(range(3, 5), True)]),
    m.Goodbye(7, 1, OUTCOME),
    m.Hello(
        range(2), 4, 99, HERE, [b"proof"], "run", "fit", "signature", False, False, [None, [Declaration("x", (2, 3))]]
    ),
    m.NodeState("waiting", 5, [range(1)], 0.5, 0.25, 100, 0),
    m.Logged(1, LOG),
    m.Finished(2, OUTCOME, 1.5, True),
    m.Query(),
    m.Echo(3),
    m.Solved(3, NAMED, 0.5),
    m.Wait(True, "soon"),
    m.Plan(
        "run", "signature", "fit", 7, LAYOUT, Settings(alpha=2), [m.Contact(2, HERE, "key"), m.Contact(3, HERE, "")]
    ),
    m.Ack(2, False),
    m.Unregistered(),
    m.Refusal("no", True),
    m.Stop(NAMED, "run", False),
    m.Overview("{}"),
    m.Join([("k" * 40, "0" * 64)]),
    m.ProblemFile("[network]"),
    m.Revoked(["key"]),
    m.Proposal((1, 3)),
    m.Probe([m.Contact(2, HERE, "")]),
    m.Readings(b'{"limit": 4}', 1.5, 0.5, 3),
    m.StartOver(4),
]
QUICK = settings(max_examples=300, derandomize=True, deadline=None, database=None)
ODDITIES = [None, True, -1, 0, 2**63, 1.5, float("nan"), "", "x", b"", b"\0" * 8, [], [[]], [1, 2], {}, {"a": 1}]


def decodes_or_refuses(data):
    with suppress(MalformedError):
        message = decode(data)
        assert isinstance(message, m.KINDS)
        return message


def test_every_kind_survives_the_wire_and_is_in_the_specification():
    page = (ROOT / "docs/protocol.md").read_text()
    for number, (kind, sample) in enumerate(zip(m.KINDS, SAMPLES, strict=True)):
        message = decode(encode(sample))
        assert type(message) is kind
        assert encode(message) == encode(sample)
        row = re.search(rf"^\| {number} \| `{kind.__name__}` \|(.*?)\|", page, re.MULTILINE)
        assert tuple(re.findall(r"`(\w+)`", row[1])) == kind._fields
    assert decode(encode(SAMPLES[6])).outcome.decisions == {1: {"slot": [3], "kw": [0.5], "name": ["Zoë"]}}


@QUICK
@given(st.binary(max_size=200), st.integers(0, len(m.KINDS)), st.integers(2, 15))
def test_arbitrary_bytes(data, kind, fields):
    decodes_or_refuses(data)
    decodes_or_refuses(bytes([0x93, m.VERSION, kind, 0x90 + fields]) + data)


@QUICK
@given(st.sampled_from(SAMPLES), st.integers(0, 10_000), st.integers(0, 3), st.binary(max_size=3))
def test_damaged_messages(sample, place, removed, inserted):
    data = encode(sample)
    place %= len(data)
    assert decodes_or_refuses(data[:place]) is None
    decodes_or_refuses(data[:place] + inserted + data[place + removed :])


def variants(plain):
    """Every way to put one odd value somewhere in the data."""
    yield from ODDITIES
    if isinstance(plain, list | dict):
        for place in plain if isinstance(plain, dict) else range(len(plain)):
            for variant in variants(plain[place]):
                changed = plain.copy()
                changed[place] = variant
                yield changed


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda sample: type(sample).__name__)
def test_a_wrong_value_in_any_field_is_refused_or_can_be_passed_on(sample):
    refused = 0
    for variant in variants(msgpack.unpackb(encode(sample), strict_map_key=False)):
        if message := decodes_or_refuses(msgpack.packb(variant)):
            assert type(decode(encode(message))) is type(message)
        else:
            refused += 1
    assert refused > len(ODDITIES)


@pytest.mark.parametrize(
    "data",
    [b"", b"\x91" * 100_000, b"\xdd\xff\xff\xff\xff", b"\x80\x04\x95pickle", encode(SAMPLES[1]._replace(epoch=2**62))],
    ids=["empty", "deep", "long", "pickle", "overflow"],
)
def test_what_would_exhaust_a_careless_decoder(data):
    with pytest.raises(MalformedError):
        decode(data)


def test_another_version_is_told_apart():
    with pytest.raises(VersionError) as caught:
        decode(msgpack.packb([m.VERSION + 1, "anything"]))
    assert caught.value.version == m.VERSION + 1


def test_exhibits_and_a_file_name_that_is_not_utf8_survive_the_wire():
    shown = Exhibits([(0, Chart("load", ["a", "b"], bars={"": [1, 2]})), (1, Quantity("cost", 3, private=False))], 4)
    outcome = decode(encode(m.Goodbye(7, 1, replace(OUTCOME, exhibits=shown, message="no caf\udce9.csv")))).outcome
    assert (outcome.exhibits, outcome.message) == (shown, "no caf\\udce9.csv")


@pytest.mark.parametrize("address", [Address("0.0.0.0", 1), Address("a", 0), Address("a", 70000), Address("a;b", 1)])
def test_an_address_that_cannot_be_dialled_is_refused(address):
    contacts = [m.Contact(2, address, ""), m.Contact(3, HERE, "")]
    greetings = [SAMPLES[1]._replace(address=address), SAMPLES[3]._replace(address=address)]
    for message in (*greetings, SAMPLES[11]._replace(contacts=contacts), m.Probe(contacts)):
        assert decodes_or_refuses(encode(message)) is None
