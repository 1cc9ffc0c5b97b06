"""Connections to the database of saved systems, and a limit on how long one may stay silent."""

import math
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import sqlalchemy as sql
from sqlalchemy.exc import ArgumentError

from solver.errors import Invalid, Unsupported

PATIENCE_SECONDS = 10.0


def open_engine(address: str, timeout: float = PATIENCE_SECONDS) -> sql.Engine:
    """An engine that has not yet connected.

    Args:
        address: A URL of SQLite or PostgreSQL.
        timeout: Seconds to wait for a connection, or for SQLite's lock.

    Raises:
        Invalid: The address is neither. It may hold a password, so it is not repeated.
        Unsupported: PostgreSQL's driver is not installed.
    """
    try:
        url = sql.make_url(address)
        if url.get_backend_name() == "sqlite":
            # SQLite has one writer at a time, and queueing for one connection is fairer than its retries.
            arguments = {"timeout": timeout, "check_same_thread": False}
            return sql.create_engine(
                url, poolclass=sql.QueuePool, pool_size=1, max_overflow=0, connect_args=arguments
            )
        if url.get_backend_name() in ("postgres", "postgresql"):
            return sql.create_engine(
                url.set(drivername="postgresql+psycopg"),
                pool_pre_ping=True,
                connect_args={"connect_timeout": math.ceil(timeout)},
            )
    except ImportError:
        raise Unsupported("PostgreSQL needs its driver: pip install 'apportion[postgres]'.") from None
    except (ArgumentError, ValueError):
        pass
    raise Invalid(
        "APPORTION_DATABASE_URL must look like sqlite:////data/systems.sqlite3 "
        "or postgresql://user:password@host/database."
    )


class Watchdog:
    """Cuts an engine's connections when one of them is silent for too long.

    The driver waits for a reply for ever. PostgreSQL's statement_timeout needs a server that is running,
    and TCP's keep-alives are answered by a frozen server's kernel, or by a proxy in front of a lost one.
    """

    def __init__(self, engine: sql.Engine, timeout: float) -> None:
        self._timeout = timeout
        # Duplicates, since the driver may close its own descriptor, and its number be used again.
        self._sockets: dict[Any, socket.socket] = {}
        self._lock = threading.Lock()
        if engine.name == "postgresql":
            sql.event.listen(engine, "connect", self._remember, insert=True)
            sql.event.listen(engine, "close", self._forget)

    @contextmanager
    def watching(self) -> Iterator[None]:
        finished = threading.Event()

        def watch() -> None:
            while not finished.wait(self._timeout):
                self.cut()

        threading.Thread(target=watch, daemon=True).start()
        try:
            yield
        finally:
            finished.set()

    def cut(self) -> None:
        """Idle connections go too: they lead to the same server, and each would cost another wait."""
        with self._lock:
            sockets, self._sockets = self._sockets, {}
        for each in sockets.values():
            with each, suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def _remember(self, connection: Any, _record: object) -> None:
        with self._lock:
            self._sockets[connection] = socket.socket(fileno=socket.dup(connection.fileno()))

    def _forget(self, connection: Any, _record: object) -> None:
        with self._lock:
            if duplicate := self._sockets.pop(connection, None):
                duplicate.close()
