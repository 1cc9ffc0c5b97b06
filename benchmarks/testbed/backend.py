"""An HTTP server with a node's slots and outages. GET /1.5 holds a slot for 1.5 mean service times.

Jobs start in order of arrival, and one whose caller has left is still done. A slot is free from the moment
at which its job was due to end, so late timers delay answers but take no capacity. Checks need no slot.
"""

import heapq
import math
import socket
import struct

from benchmarks.testbed.loop import receive, send

HEALTH_PATH = "/healthz"
_CHECK = HEALTH_PATH.encode()
_OK = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"
_UNAVAILABLE = b"HTTP/1.1 503 Service Unavailable\r\nContent-Length: 0\r\n\r\n"
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


class Backend:
    """While down, by `fault`:

    crash: It resets its connections, forgets its jobs, and refuses new connections.
    503: It answers its jobs, and every new request, with that status.
    hang: It takes requests but does nothing, and afterwards goes on where it stopped.
    """

    def __init__(self, loop, node, fault=None, outages=()):
        self._loop, self._node, self._fault = loop, node, fault
        self._pauses = outages if fault == "hang" else ()
        self._free_at = [-math.inf] * node.servers
        self._connections, self._held, self._is_refusing = set(), {}, False
        self.tries = self.port = 0
        self._bind()
        self._listen()
        for start, end in () if self._pauses else outages:
            loop.at(start, self._go_down)
            loop.at(end, self._come_up)

    def _bind(self):
        self._listener = socket.socket()
        self._listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._listener.bind(("127.0.0.1", self.port))
        self._listener.setblocking(False)
        self.port = self._listener.getsockname()[1]

    def _listen(self):
        self._listener.listen(1024)
        self._loop.watch(self._listener, self._accept)

    def _accept(self, listener):
        try:
            connection, _ = listener.accept()
        except (BlockingIOError, ConnectionError):
            return
        self._connections.add(connection)
        self._loop.watch(connection, self._read)

    def _read(self, connection):
        request = receive(connection)
        if not request:
            self._close(connection)
            return
        _, path, version = request[: request.index(b"\r")].split()
        self._held[connection] = version
        self.tries += path != _CHECK
        if self._is_refusing:
            self._answer(connection, _UNAVAILABLE)
            return
        now = self._loop.now()
        if path == _CHECK:
            due = self._end(now, 0.0)
        else:
            due = self._end(max(now, self._free_at[0]), float(path[1:]) / self._node.service_rate)
            heapq.heapreplace(self._free_at, due)
        if due > now:
            self._loop.at(due, self._finish, self._held, connection)
        else:
            self._answer(connection, _OK)

    def _end(self, start, seconds):
        for stop, resume in self._pauses:
            if start + seconds <= stop:
                break
            if start < resume:
                start, seconds = resume, seconds - max(stop - start, 0.0)
        return start + seconds

    def _finish(self, held, connection):
        """An outage empties and replaces `_held`, which cancels the jobs from before it."""
        if connection in held:
            self._answer(connection, _OK)

    def _answer(self, connection, response):
        send(connection, response)
        if self._held.pop(connection) == b"HTTP/1.0":
            self._close(connection)

    def _close(self, connection):
        self._held.pop(connection, None)
        self._connections.remove(connection)
        self._loop.close(connection)

    def _go_down(self):
        if self._fault == "crash":
            for connection in list(self._connections):
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
                self._close(connection)
            self._loop.close(self._listener)
            self._bind()  # So that no other program is given the port.
        for connection in list(self._held):
            self._answer(connection, _UNAVAILABLE)
        self._held, self._free_at, self._is_refusing = {}, [-math.inf] * self._node.servers, True

    def _come_up(self):
        self._is_refusing = False
        if self._fault == "crash":
            self._listen()
