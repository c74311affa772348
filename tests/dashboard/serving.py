"""The live page on a loop of its own, so that a test can drive the recorder and a client in turn."""

import asyncio
import threading
from contextlib import contextmanager

from proxmesh.dashboard.routes import serve_dashboard
from proxmesh.wire.address import Address
from proxmesh.wire.http_server import server_url


class Served:
    def __init__(self, loop, server):
        self._loop, self._server = loop, server
        self.url = server_url(server)
        self.port = server.sockets[0].getsockname()[1]

    def call(self, function, *arguments, **options):
        """Run on the server's loop, as the coordinator does."""

        async def called():
            return function(*arguments, **options)

        return asyncio.run_coroutine_threadsafe(called(), self._loop).result(60)

    def close(self):
        self.call(self._server.close)


@contextmanager
def serving(recorder, port=0):
    loop = asyncio.new_event_loop()
    served = Served(loop, loop.run_until_complete(serve_dashboard(lambda: recorder, list, Address("127.0.0.1", port))))
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield served
    finally:
        served.close()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
