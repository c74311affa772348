"""Two meshes on real sockets, with a slow relay before one of them."""

import asyncio
import time
from contextlib import ExitStack, closing

import pytest

from benchmarks.bench import free_ports
from benchmarks.relay import relay
from proxmesh.wire import sockets
from proxmesh.wire.address import Address
from proxmesh.wire.key_files import make_keys
from proxmesh.wire.mesh import Mesh
from proxmesh.wire.sockets import Dialer, Listener, new_context
from proxmesh.wire.waking import Waker


class End:
    def __init__(self, stack, first, token=7):
        listening, context = Address("127.0.0.1", 0).listen(), new_context()
        stack.callback(context.destroy, 0)
        self.address, self.got, waker = Address(*listening.getsockname()), [], Waker()
        self.mesh = stack.enter_context(closing(Mesh(context, Listener(context, listening, None, waker), None, waker)))
        self.mesh.connect(token, first, {1 - first: ""})
        self.channel = self.mesh.channels[1 - first]

    def call(self, address, word):
        self.channel.dial(address)
        self.channel.send(word)


def pump(ends, condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        for end in ends:
            end.got += [bytes(data) for _, data in end.mesh.receive(wait=False)]
        time.sleep(0.001)


@pytest.fixture
def ends():
    """Makes an end. A waker wants a running loop."""

    async def make(*arguments):
        return End(stack, *arguments)

    with ExitStack() as stack:
        yield lambda *arguments: asyncio.run(make(*arguments))


def test_a_slow_message_outlasts_its_receivers_redials_and_is_not_overtaken(ends):
    near, far = pair = ends(0), ends(1)
    slow = Address("127.0.0.1", *free_ports(1))
    with relay(slow.port, far.address.port, 0.0, 200_000):
        near.call(slow, b"hello")
        far.call(near.address, b"hello")
        pump(pair, lambda: near.got and far.got and near.channel.route and far.channel.route)
        far.channel.send(bytes(300_000))
        pump(pair, lambda: near.channel.inbound)
        for word in (b"again", b"and again"):
            near.call(slow, word)
            pump(pair, lambda word=word: word in far.got)
        far.channel.send(b"next")
        pump(pair, lambda: b"next" in near.got)
    assert near.got == [b"hello", bytes(300_000), b"next"]
    assert near.channel.answering


def test_the_way_back_is_found_again_after_a_restart_and_is_not_given_to_another_run(ends):
    near, far, stranger = ends(0), ends(1), ends(1, 8)
    stranger.call(near.address, b"stranger")
    pump([near], lambda: near.got)
    assert not near.channel.route
    for _ in range(2):
        near.call(far.address, b"hello")
        far.call(near.address, b"hello")

        def settled(far=far):
            for end in (near, far):
                end.channel.send(b"more")
            time.sleep(0.01)
            return near.channel.answering and far.channel.answering

        pump([near, far], settled)
        far.channel.end(0)
        far = ends(1)


def test_an_encrypted_message_of_exactly_the_limit_arrives(monkeypatch):
    monkeypatch.setattr(sockets, "MOST_BYTES", 10_000)
    hub, [node] = make_keys(1)

    async def carry(stack):
        listening, context, waker = Address("127.0.0.1", 0).listen(), new_context(), Waker()
        stack.callback(context.destroy, 0)
        address = Address(*listening.getsockname())
        listener = stack.enter_context(closing(Listener(context, listening, hub, waker)))
        listener.admit({node.public})
        dialer = stack.enter_context(closing(Dialer(context, node, hub.public, waker)))
        dialer.dial(address)
        dialer.send(bytes(10_000))
        while not (arrived := listener.receive()):
            listener.authenticate()
            await asyncio.sleep(0.01)
        return len(arrived[2])

    with ExitStack() as stack:
        assert asyncio.run(asyncio.wait_for(carry(stack), 20)) == 10_000
