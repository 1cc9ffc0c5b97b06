"""How the service runs. Each setting is also an environment variable: `APPORTION_PORT` for `port`."""

import os
from typing import Literal

from platformdirs import user_data_path
from pydantic import Field, SecretStr
from pydantic_settings import BaseSettings, SettingsConfigDict

MEGABYTE = 2**20


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_database_url() -> str:
    return f"sqlite:///{user_data_path('apportion', appauthor=False) / 'systems.sqlite3'}"


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="APPORTION_", env_ignore_empty=True, allow_inf_nan=False, frozen=True
    )

    host: str = Field(default="127.0.0.1", description="The address to listen on.")
    port: int = Field(default=8000, ge=0, le=65535, description="The port to listen on; 0 picks a free one.")
    api_key: SecretStr | None = Field(default=None, description="If set, every /v1 request must carry it.")
    database_url: str = Field(
        default_factory=default_database_url, repr=False, description="Where saved systems are kept."
    )
    workers: int = Field(
        default_factory=lambda: min(usable_cores(), 8), ge=1, description="Processes that solve."
    )
    blas_threads: int | None = Field(
        default=None,
        ge=1,
        description="Threads of each worker; by default the cores divided among the workers.",
    )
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
    max_body_bytes: int = Field(default=8 * MEGABYTE, ge=1, description="The largest system or queue file.")
    max_log_bytes: int = Field(default=256 * MEGABYTE, ge=1, description="The largest incident log.")
    max_held_bytes: int = Field(
        default=1024 * MEGABYTE, ge=1, description="Memory for all bodies in progress."
    )
    max_systems: int = Field(default=100_000, ge=0, description="How many systems may be saved.")
    log_level: Literal["debug", "info", "warning", "error"] = Field(
        default="info", description="The least serious log line written."
    )
