"""Edits of the weights in one rule of an HTTPRoute."""

from collections.abc import Mapping

from app.balancers.config import Config
from app.balancers.document_edits import Changes
from app.balancers.documents import mapping
from app.balancers.editor import Editor
from app.balancers.gateway.reading import RouteRule
from app.balancers.redaction import redacted, yaml_lines
from app.balancers.source import Edit

_PUBLIC = {
    *("apiVersion", "kind", "name", "namespace", "group", "sectionName", "hostnames", "type", "method"),
    *("path", "hostname", "scheme", "sessionName", "lifetimeType", "replacePrefixMatch", "headers", "remove"),
}


class GatewayEditor(Editor):
    def __init__(self, text: str, config: Config) -> None:
        super().__init__(text, config)
        self.found = RouteRule.find(text, config.name)

    def weights(self, weights: Mapping[int, int]) -> list[Edit]:
        changes = Changes()
        for at, weight in weights.items():
            if weight != self.config.servers[at].written_weight:
                changes.set(self.found.backends[at], "weight", weight)
        return changes.edits

    def block(self) -> list[str]:
        """With all the route's rules, since applying it replaces them all."""
        route = self.found.route
        metadata = {key: part for key, part in mapping(route, "metadata").items() if key in _PUBLIC}
        shown = {"apiVersion": route.get("apiVersion"), "kind": "HTTPRoute", "metadata": metadata}
        return yaml_lines(redacted(shown | {"spec": route.get("spec")}, _PUBLIC))
