"""The container image's health check: `python -m app.health_check` succeeds if the service is alive.

It reads the server's own settings, so that it asks wherever the server listens.
"""

import http.client
import sys
from contextlib import closing

from app.settings import Settings

LOOPBACKS = {"0.0.0.0": "127.0.0.1", "::": "::1"}
# Below the Dockerfile's own timeout.
PATIENCE_SECONDS = 4


def is_alive(settings: Settings) -> bool:
    # A container may have IPv6 sockets and no ::1, so the second is tried for `::` too.
    hosts = [LOOPBACKS.get(settings.host, settings.host), *(["127.0.0.1"] if settings.host == "::" else [])]
    return any(_answers(host, settings.port) for host in hosts)


def _answers(host: str, port: int) -> bool:
    try:
        with closing(http.client.HTTPConnection(host, port, timeout=PATIENCE_SECONDS)) as connection:
            connection.request("HEAD", "/healthz")
            return connection.getresponse().status == 200
    except (OSError, http.client.HTTPException):
        return False


if __name__ == "__main__":
    sys.exit(0 if is_alive(Settings()) else "The service does not answer /healthz.")
