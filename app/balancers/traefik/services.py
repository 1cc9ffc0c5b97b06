"""A service in a file of Traefik's dynamic configuration. Traefik takes its keys in any case."""

from dataclasses import dataclass
from typing import Self

from app.balancers import config
from app.balancers.documents import Section, load, mapping, mappings, word


@dataclass(frozen=True)
class Service:
    name: str
    protocol: str
    part: Section
    """The file's `http`, `tcp` or `udp`."""

    @classmethod
    def find(cls, text: str, name: str | None) -> Self:
        services = {
            service.name: service
            for document in load(text, str.lower)
            for protocol in ("udp", "tcp", "http")
            for written in mapping(document, protocol, "services").spellings.values()
            if (service := cls(written, protocol, mapping(document, protocol))).members
        }
        # The services that a weighted one chooses among are pools only if they are asked for.
        inner = {
            _bare(each.get("name")) for one in services.values() if one.is_weighted for each in one.members
        }
        outer = {key: each for key, each in services.items() if key.lower() not in inner or key == name}
        return services[config.chosen_pool(outer, name, "service")]

    @property
    def section(self) -> Section:
        return mapping(self.part, "services", self.name.lower())

    @property
    def is_weighted(self) -> bool:
        """Whether it chooses among other services, and not among servers."""
        return "weighted" in self.section

    @property
    def balancer(self) -> Section:
        return mapping(self.section, "weighted" if self.is_weighted else "loadbalancer")

    @property
    def members(self) -> list[Section]:
        return mappings(self.balancer.get("services" if self.is_weighted else "servers"))

    @property
    def routers(self) -> list[Section]:
        routers = map(mapping, mapping(self.part, "routers").values())
        return [each for each in routers if _bare(each.get("service")) == self.name.lower()]

    def named(self, kind: str, name: object) -> Section:
        """The service, middleware or transport that a reference stands for."""
        return mapping(self.part, kind, _bare(name))

    def retries(self, router: Section) -> Section:
        """The settings of the router's retry middleware, which may be in a chain."""
        found = [self.named("middlewares", name) for name in _names(router)]
        found += [
            self.named("middlewares", name) for each in found for name in _names(mapping(each, "chain"))
        ]
        return next((mapping(each, "retry") for each in found if "retry" in each), Section())


def _bare(reference: object) -> str:
    return (word(reference) or "").lower().removesuffix("@file")


def _names(section: Section) -> list[object]:
    names = section.get("middlewares")
    return names if isinstance(names, list) else []
