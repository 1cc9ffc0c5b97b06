"""Open-loop load: each job is sent when it is due, however many are still out, and timed from then."""

import socket
from collections import deque

import numpy as np

from benchmarks.testbed.loop import receive, send


class Client:
    def __init__(self, loop, port, workload, offset):
        """Every job is due `offset` seconds after its arrival in the workload."""
        self._loop, self._port = loop, port
        self._due, self._work = workload.arrivals + offset, workload.work
        self._idle, self.waiting = deque(), {}
        self.times = np.full(len(self._due), np.nan)
        """Each job's response time; NaN unless it was answered with 200."""
        loop.at(self._due.item(0), self._send, 0)

    def _send(self, job):
        # Taking the longest idle keeps every connection short of the balancer's idle timeout.
        connection = self._idle.popleft() if self._idle else self._connect()
        self.waiting[connection] = job
        send(connection, b"GET /%.6f HTTP/1.1\r\nHost: pool\r\n\r\n" % self._work.item(job))
        if job + 1 < len(self._due):
            self._loop.at(self._due.item(job + 1), self._send, job + 1)

    def _connect(self):
        connection = socket.create_connection(("127.0.0.1", self._port), timeout=5)
        connection.setblocking(False)
        self._loop.watch(connection, self._read)
        return connection

    def _read(self, connection):
        response, job = receive(connection), self.waiting.pop(connection, None)
        if job is None:
            self._idle.remove(connection)
        elif response.startswith(b"HTTP/1.1 200"):
            self.times[job] = self._loop.now() - self._due.item(job)
            self._idle.append(connection)
            return
        self._loop.close(connection)
