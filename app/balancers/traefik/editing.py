"""Edits of a Traefik service, and of the routers that lead to it."""

from collections.abc import Mapping
from typing import Any

from app.balancers import comments
from app.balancers.addresses import labels
from app.balancers.config import Config
from app.balancers.document_edits import Changes
from app.balancers.documents import mapping, mappings
from app.balancers.editor import Editor, Failover
from app.balancers.needs import duration
from app.balancers.redaction import redacted, yaml_lines
from app.balancers.source import Edit
from app.balancers.traefik.services import Service
from app.balancers.traefik.writing import STRATEGIES
from solver.system import Dispatch

_PUBLIC = {
    *("url", "address", "name", "strategy", "path", "scheme", "mode", "hostname", "method", "samesite"),
    *("domain", "serverstransport", "service", "middlewares"),
}
# A retry takes the next turn, which a heavy server can have several times in a row. At weights of 6:3:1,
# three attempts all met the dead one. A refused connection costs little.
_ATTEMPTS = 10
_PASSIVE_CHECKS_FROM = (3, 6)


class TraefikEditor(Editor):
    def __init__(self, text: str, config: Config) -> None:
        super().__init__(text, config)
        self.service = Service.find(text, config.name)

    def weights(self, weights: Mapping[int, int]) -> list[Edit]:
        changes = Changes()
        for at, weight in weights.items():
            if self.config.uses_weights and weight != self.config.servers[at].written_weight:
                changes.set(self.service.members[at], "weight", weight)
        return changes.edits

    def rule(self, dispatch: Dispatch) -> list[Edit]:
        changes = Changes()
        if dispatch != self.config.dispatch:
            changes.set(self.service.balancer, "strategy", STRATEGIES[dispatch])
            # Under p2c a server of weight 0 is in service, and must stay so.
            for member, server in zip(self.service.members, self.config.servers, strict=True):
                if server.state == "active" and not server.written_weight:
                    changes.set(member, "weight", 1)
        return changes.edits

    def failover(self, wanted: Failover) -> list[Edit]:
        changes, service = Changes(), self.service
        if service.protocol != "http":
            return []
        if not service.is_weighted:
            for key, settings in self._checks(wanted).items():
                changes.set(service.balancer, key, settings)
        # Over HTTP/2, which TLS may agree on, Traefik 3.7's retries turn some answers into an empty 200.
        inner = [
            mapping(service.named("services", each.get("name")), "loadbalancer") for each in service.members
        ]
        servers = [*service.members, *(each for one in inner for each in mappings(one.get("servers")))]
        is_http1 = all(str(each["url"]).startswith("http:") for each in servers if "url" in each)
        if (
            wanted.retries
            and is_http1
            and (routers := [each for each in service.routers if not service.retries(each)])
        ):
            name = f"{labels([service.name])[0]}-retry"
            while name.lower() in mapping(service.part, "middlewares"):
                name += "-2"
            for router in routers:
                changes.append(router, "middlewares", name)
            changes.set(
                service.part,
                "middlewares",
                {name: {"retry": {"attempts": max(wanted.retries + 1, _ATTEMPTS)}}},
            )
        return changes.edits

    def block(self) -> list[str]:
        service = self.service
        inner = [each.get("name") for each in service.members] if service.is_weighted else []
        services = {
            str(name).removesuffix("@file"): redacted(section, _PUBLIC)
            for name in (service.name, *inner)
            if (section := service.named("services", name))
        }
        lines = yaml_lines({service.protocol: {"services": services}})
        if service.routers and (retry := service.retries(service.routers[0])):
            middleware = yaml_lines({"retry": redacted(retry, _PUBLIC)})
            lines += comments.set_apart("Your router has this middleware:", middleware)
        return lines

    def _checks(self, wanted: Failover) -> dict[str, Any]:
        """An active check needs a path that answers well. Without one, only passive checks are safe."""
        balancer, interval = self.service.balancer, duration(wanted.interval * wanted.failures)
        if mapping(balancer, "healthcheck"):
            return {"healthCheck": {"interval": interval}} if wanted.quickens_checks else {}
        if wanted.health_path:
            timeout = duration(wanted.check_timeout)
            return {"healthCheck": {"path": wanted.health_path, "interval": interval, "timeout": timeout}}
        if wanted.version >= _PASSIVE_CHECKS_FROM and "passivehealthcheck" not in balancer.spellings:
            window = {"failureWindow": f"{wanted.pause}s", "maxFailedAttempts": wanted.failed_jobs}
            return {"passiveHealthCheck": window}
        return {}
