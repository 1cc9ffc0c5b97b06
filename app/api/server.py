"""Runs the service until it is told to stop."""

import logging
import signal
import socket

import uvicorn

from app.api.application import create_app
from app.api.logs import start_logging
from app.api.service import Service
from app.settings import Settings
from solver.errors import Invalid

# After the drain, for the last refusals to reach their clients.
FAREWELL_SECONDS = 5

log = logging.getLogger(__name__)


class DrainingServer(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, service: Service) -> None:
        super().__init__(config)
        self._service = service

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        host, port = self.servers[0].sockets[0].getsockname()[:2]
        url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
        log.info("Listening on %s", url, extra={"facts": {"url": url}})

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        log.info("Draining")
        self._service.drain()
        await super().shutdown(sockets)


def listen(host: str, port: int) -> socket.socket:
    """A listening socket. Raises `Invalid`, with the cause, if there can be none."""
    try:
        # The lowest family is IPv4, where a name such as localhost has both.
        family, kind, protocol, _, address = min(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))
        # `::` stands for every address, those of IPv4 too.
        both = address[0] == "::" and socket.has_dualstack_ipv6()
        listener = socket.create_server(address, family=family, dualstack_ipv6=both)
    except (OSError, UnicodeError) as failure:
        raise Invalid(f"Cannot listen on {host}, port {port}: {failure}.") from None
    # asyncio turns off Nagle's delay only on sockets that name their protocol.
    return socket.socket(family, kind, protocol, listener.detach())


def serve(settings: Settings) -> None:
    """Serves until SIGTERM or SIGINT, and then drains.

    Raises:
        Invalid: The address cannot be listened on, or the database's URL is wrong.
        Unsupported: A setting needs an extra that is not installed.
    """
    start_logging(settings.log_level)
    app = create_app(settings)
    config = uvicorn.Config(
        app,
        loop="asyncio",
        http="h11",  # Unlike httptools, it bounds the size of headers.
        ws="none",
        log_config=None,
        access_log=False,
        server_header=False,
        timeout_graceful_shutdown=int(settings.drain) + FAREWELL_SECONDS,
    )
    server = DrainingServer(config, app.state.service)
    # uvicorn raises the signal again once it has stopped; a clean drain should exit with 0.
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, server.handle_exit)
    with listen(settings.host, settings.port) as listener:
        server.run([listener])
