"""Saved systems, in SQLite or PostgreSQL. A system's id is a hash of its content, so a row never changes."""

import hashlib
import json
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy as sql
from sqlalchemy.exc import IntegrityError, SQLAlchemyError
from sqlalchemy.schema import CreateTable

from app.connections import PATIENCE_SECONDS, Watchdog, open_engine
from app.problems import Busy, NotFound
from app.reading import format_of
from solver.errors import TooLarge, Unsupported

# Each format is the clean system document as JSON, and a system is kept in the lowest that has its fields.
# Every later release must open every earlier format.
FORMAT = 3
ID_LENGTH = 32
ID_PATTERN = f"^[0-9a-f]{{{ID_LENGTH}}}$"

SYSTEMS = sql.Table(
    "apportion_systems",
    sql.MetaData(),
    sql.Column("id", sql.String(ID_LENGTH), primary_key=True),
    sql.Column("format", sql.Integer, nullable=False),
    sql.Column("document", sql.Text, nullable=False),
)

log = logging.getLogger(__name__)


def unavailable() -> Busy:
    return Busy("The database of saved systems is unavailable; the server's log says why.")


class Store:
    """Every method blocks, and is safe to call from several threads.

    Each raises `Busy` if the database fails, or is silent for `timeout` seconds and then cannot be
    reached again within as many.
    """

    def __init__(self, url: str, max_systems: int, timeout: float = PATIENCE_SECONDS) -> None:
        self._engine = open_engine(url, timeout)
        self._watchdog = Watchdog(self._engine, timeout)
        self._max_systems = max_systems
        self._prepared = False

    def save(self, system: dict[str, Any]) -> tuple[str, bool]:
        """The system's id, and whether it is new. It is on disk when this returns."""
        document = json.dumps(system, sort_keys=True, separators=(",", ":"))
        system_id = hashlib.sha256(document.encode()).hexdigest()[:ID_LENGTH]
        try:
            with self._transaction() as database:
                if database.scalar(sql.select(SYSTEMS.c.id).where(SYSTEMS.c.id == system_id)):
                    return system_id, False
                saved = database.execute(sql.select(sql.func.count()).select_from(SYSTEMS)).scalar_one()
                if saved >= self._max_systems:
                    raise TooLarge(
                        f"The limit of {self._max_systems:,} saved systems is reached. "
                        "Delete some, or raise APPORTION_MAX_SYSTEMS."
                    )
                row = {"id": system_id, "format": format_of(system), "document": document}
                database.execute(SYSTEMS.insert().values(row))
        except IntegrityError:
            return system_id, False  # Another replica has just saved the same system.
        return system_id, True

    def load(self, system_id: str) -> bytes:
        """The system as a JSON file."""
        with self._transaction() as database:
            row = database.execute(SYSTEMS.select().where(_has_id(system_id))).first()
        if row is None:
            raise _unknown(system_id)
        if row.format > FORMAT:
            raise Unsupported(
                f"A later release saved this system, in format {row.format}. Upgrade to open it."
            )
        return row.document.encode()

    def delete(self, system_id: str) -> None:
        with self._transaction() as database:
            if not database.execute(SYSTEMS.delete().where(_has_id(system_id))).rowcount:
                raise _unknown(system_id)

    def check(self) -> None:
        with self._transaction() as database:
            database.execute(sql.select(SYSTEMS.c.id).limit(1)).all()

    def close(self) -> None:
        self._engine.dispose()
        self._watchdog.cut()

    @contextmanager
    def _transaction(self) -> Iterator[sql.Connection]:
        """The table is made on first use, so solving never depends on the database."""
        try:
            with self._watchdog.watching():
                if not self._prepared:
                    self._prepare()
                with self._engine.begin() as database:
                    yield database
        except IntegrityError:
            raise
        except (SQLAlchemyError, OSError) as failure:
            self._prepared = False
            cause = str(getattr(failure, "orig", failure))
            log.error("The database failed", extra={"facts": {"cause": cause}})
            raise unavailable() from None

    def _prepare(self) -> None:
        is_sqlite = self._engine.name == "sqlite"
        if is_sqlite and self._engine.url.database:
            Path(self._engine.url.database).parent.mkdir(parents=True, exist_ok=True)
        with self._engine.begin() as database:
            if not is_sqlite:
                # Replicas that start together would collide, even with IF NOT EXISTS.
                database.execute(sql.select(sql.func.pg_advisory_xact_lock(sql.func.hashtext(SYSTEMS.name))))
            if not sql.inspect(database).has_table(SYSTEMS.name):
                database.execute(CreateTable(SYSTEMS, if_not_exists=True))
        self._prepared = True


def _has_id(system_id: str) -> sql.ColumnElement[bool]:
    return SYSTEMS.c.id == system_id if re.fullmatch(ID_PATTERN, system_id) else sql.false()


def _unknown(system_id: str) -> NotFound:
    return NotFound(f"No saved system has the id {system_id[:80]!r}.")
