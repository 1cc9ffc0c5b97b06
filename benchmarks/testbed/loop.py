"""Timers and sockets in one thread. Unlike asyncio's loop, it records how late each timer ran."""

import contextlib
import heapq
import itertools
import selectors
import time
from array import array


class Loop:
    def __init__(self, now):
        self._selector, self._timers, self._order = selectors.DefaultSelector(), [], itertools.count()
        self.set_clock(now)
        self.lateness = array("f")

    def now(self):
        return time.monotonic() - self._origin

    def set_clock(self, now):
        self._origin = time.monotonic() - now

    def at(self, due, action, *arguments):
        heapq.heappush(self._timers, (due, next(self._order), action, arguments))

    def watch(self, connection, on_readable):
        self._selector.register(connection, selectors.EVENT_READ, on_readable)

    def close(self, connection):
        self._selector.unregister(connection)
        connection.close()

    def close_all(self):
        for key in list(self._selector.get_map().values()):
            self.close(key.fileobj)

    def run_until(self, end):
        timers = self._timers
        while (now := self.now()) < end:
            if timers and timers[0][0] <= now:
                due, _, action, arguments = heapq.heappop(timers)
                self.lateness.append(now - due)
                action(*arguments)
                continue
            for key, _ in self._selector.select(min(timers[0][0] if timers else end, end) - now):
                key.data(key.fileobj)


def receive(connection):
    """Nothing, if the peer has gone. Every message here is sent whole, and fits one segment."""
    try:
        return connection.recv(4096)
    except ConnectionError:
        return b""


def send(connection, message):
    """A peer that has gone is noticed at the next `receive`."""
    with contextlib.suppress(ConnectionError):
        connection.send(message)
