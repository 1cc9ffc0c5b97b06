"""Small HTTP servers on loopback that count their jobs, and that can be made to fail."""

import asyncio
import threading
from contextlib import contextmanager, suppress

HEALTH_PATH = "/health"


class Backend:
    """`mode` is up, 503, busy (503 but for checks), hang (it never answers), drop (it hangs up on one job)
    or hold (jobs wait)."""

    def __init__(self, index, loop):
        self.index, self.loop, self.mode = index, loop, "up"
        self.jobs = self.checks = self.held = 0
        self.body = b"backend=%d" % index
        self.connections = set()
        self.server = self._call(asyncio.start_server(self._serve, "127.0.0.1", 0, backlog=500))
        self.port = self.server.sockets[0].getsockname()[1]

    def crash(self):
        async def close():
            self.server.close()
            for task in self.connections:
                task.cancel()
            await asyncio.gather(*self.connections)

        self._call(close())

    def _call(self, work):
        return asyncio.run_coroutine_threadsafe(work, self.loop).result()

    async def _serve(self, reader, writer):
        self.connections.add(asyncio.current_task())
        with suppress(asyncio.IncompleteReadError, ConnectionError, asyncio.CancelledError):
            while await self._answer(reader, writer):
                pass
        writer.close()
        self.connections.discard(asyncio.current_task())

    async def _answer(self, reader, writer):
        """Whether the connection stays open."""
        head = (await reader.readuntil(b"\r\n\r\n")).lower()
        await reader.readexactly(int(head.partition(b"content-length:")[2].partition(b"\r")[0] or 0))
        is_check = head.split()[1].decode() == HEALTH_PATH
        self.checks += is_check
        self.jobs += not is_check
        if self.mode == "drop" and not is_check:
            self.mode = "up"
            return False
        self.held += not is_check
        while self.mode == "hang" or (self.mode == "hold" and not is_check):
            await asyncio.sleep(0.02)
        self.held -= not is_check
        status = (
            b"503 Unavailable" if self.mode == "503" or (self.mode == "busy" and not is_check) else b"200 OK"
        )
        fields = b"Content-Type: application/json\r\nContent-Length: %d" % len(self.body)
        writer.write(b"HTTP/1.1 %s\r\n%s\r\n\r\n%s" % (status, fields, self.body))
        await writer.drain()
        return b"http/1.0" not in head


@contextmanager
def serving(count):
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    backends = []
    try:
        backends += [Backend(index, loop) for index in range(count)]
        yield backends
    finally:
        for backend in backends:
            backend.crash()
        asyncio.run_coroutine_threadsafe(asyncio.sleep(0), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
