"""How the service runs. Each setting is also an environment variable: `APPORTION_PORT` for `port`."""

import re
from typing import Any, Literal

from platformdirs import user_data_path
from pydantic import Field, SecretStr, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from app.cores import usable_cores

MEGABYTE = 2**20
DEFAULT_PORT = 8000


def default_database_url() -> str:
    return f"sqlite:///{user_data_path('apportion', appauthor=False) / 'systems.sqlite3'}"


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="APPORTION_", env_ignore_empty=True, allow_inf_nan=False, frozen=True
    )

    host: str = Field(default="127.0.0.1", description="The address to listen on.")
    port: int = Field(
        default=DEFAULT_PORT, ge=0, le=65535, description="The port to listen on; 0 picks a free one."
    )
    root_path: str = Field(default="", description="The path under which a proxy puts the service.")
    cors_origins: str = Field(
        default="", description="The sites whose pages may call the service, with commas between; * for any."
    )
    api_key: SecretStr | None = Field(default=None, description="If set, every /v1 request must carry it.")
    database_url: str = Field(
        default_factory=default_database_url, repr=False, description="Where saved systems are kept."
    )
    database_timeout: float = Field(default=5, gt=0, description="Seconds to wait for the database.")
    workers: int = Field(
        default_factory=lambda: min(usable_cores(), 8), ge=1, description="Processes that solve."
    )
    blas_threads: int | None = Field(
        default=None,
        ge=1,
        description="Threads of each worker; by default the cores divided among the workers.",
    )
    precompile: bool = Field(default=True, description="Compile the simulator as the server starts.")
    dask_scheduler: str | None = Field(
        default=None, description="The address of a Dask scheduler to run sweeps and simulations on."
    )
    deadline: float = Field(
        default=900, gt=0, description="Seconds that a request may take, waiting included."
    )
    drain: float = Field(default=30, ge=0, description="Seconds that running requests get after SIGTERM.")
    max_waiting: int = Field(default=64, ge=0, description="Requests that may wait for a worker.")
    cache_bytes: int = Field(
        default=32 * MEGABYTE, ge=0, description="Memory for repeated answers; 0 for none."
    )
    max_body_bytes: int = Field(default=8 * MEGABYTE, ge=1, description="The largest file that is not a log.")
    max_log_bytes: int = Field(default=256 * MEGABYTE, ge=1, description="The largest log.")
    max_held_bytes: int = Field(
        default=1024 * MEGABYTE, ge=1, description="Memory and disk for all bodies in progress."
    )
    max_systems: int = Field(default=100_000, ge=0, description="How many systems may be saved.")
    log_level: Literal["debug", "info", "warning", "error"] = Field(
        default="info", description="The least serious log line written."
    )

    @property
    def allowed_origins(self) -> list[str]:
        return _origins(self.cors_origins)

    @field_validator("host")
    @classmethod
    def _without_brackets(cls, host: str) -> str:
        return host.removeprefix("[").removesuffix("]")

    @field_validator("port", mode="before")
    @classmethod
    def _unless_set_by_kubernetes(cls, port: Any) -> Any:
        """A Service named apportion gives each pod APPORTION_PORT=tcp://ADDRESS:PORT, meant for others."""
        return DEFAULT_PORT if str(port).startswith(("tcp://", "udp://", "sctp://")) else port

    @field_validator("root_path")
    @classmethod
    def _as_prefix(cls, path: str) -> str:
        prefix = f"/{path.strip().strip('/')}".rstrip("/")
        # Under /v1, a path could not be told from the same with its prefix stripped.
        if not re.fullmatch(r"(/[\w~-][\w.~-]*)*", prefix, re.ASCII) or prefix == "/v1":
            raise ValueError("must be a plain path such as /tools/apportion, and not /v1")
        return prefix

    @field_validator("cors_origins")
    @classmethod
    def _as_origins(cls, origins: str) -> str:
        if not all(re.fullmatch(r"\*|[a-z][a-z0-9+.-]*://[^/*]+", each) for each in _origins(origins)):
            raise ValueError("must be * or origins such as https://tools.example.com, with commas between")
        return origins


def _origins(text: str) -> list[str]:
    """As a browser writes them."""
    return [each.rstrip("/").lower() for each in text.replace(",", " ").split()]
