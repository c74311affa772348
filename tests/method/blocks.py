"""Steps several blocks in lock-step, passing their payloads through the codec."""

import msgpack
import numpy as np

from proxmesh.method.block import Block
from proxmesh.method.settings import Settings
from proxmesh.protocol.messages import Update, decode, encode
from proxmesh.topology.network import make_network


def carried(payload):
    return decode(encode(Update(b"", 0, payload))).payload


class Blocks:
    def __init__(self, network, operators, cuts, **solver):
        edges = [0, *cuts, network.agents]
        self.layouts = network.layouts([range(*pair) for pair in zip(edges, edges[1:], strict=False)])
        self.operators, self.settings = operators, Settings(**solver)
        self.blocks = [self.make(index) for index in range(len(self.layouts))]
        self.begin()

    def make(self, index, saved=None):
        layout = self.layouts[index]
        saved = msgpack.unpackb(msgpack.packb(saved))
        return Block(layout, [self.operators[agent] for agent in layout.agents], self.settings, saved)

    def again(self, renamed=None, **request):
        """The next solve, with the present parameters and `operators`, or with others that have other names."""
        self.operators = renamed or self.operators
        if renamed:
            network = make_network(None, len(renamed), declarations=[each.declarations for each in renamed])
            self.layouts = network.layouts([layout.agents for layout in self.layouts])
        for layout, block in zip(self.layouts, self.blocks, strict=True):
            operators = [self.operators[agent] for agent in layout.agents]
            for operator in operators:
                operator.read_parameters()
            block.next_solve(operators, **request)
            if renamed:
                block.replan(layout, operators)
        self.begin()
        return self.run()

    def begin(self):
        self.exchanges = 0
        for block in self.blocks:
            block.begin()

    def exchange(self):
        self.exchanges += 1
        pairs = list(zip(self.layouts, self.blocks, strict=True))
        sent = {layout.agents.start: block.outbox for layout, block in pairs}
        for layout, block in pairs:
            inbox = {p.start: carried(sent[p.start][layout.agents.start]) for p in layout.peers}
            assert all(block.accepts(peer, payload) for peer, payload in inbox.items())
            block.advance(inbox)

    def run(self, until=np.inf):
        """Exchange until a round is reached or a block ends. Returns every block's outcome."""
        while self.blocks[0].round < until and not any(block.outcome for block in self.blocks):
            self.exchange()
        return [block.outcome for block in self.blocks]
