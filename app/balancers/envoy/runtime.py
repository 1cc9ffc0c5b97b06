"""A cluster of a running Envoy, as its admin port shows it."""

import re
from urllib.parse import urlsplit

from app.balancers.documents import Section, mapping, mappings
from app.balancers.live import NodeReading
from app.reading.text import listed, quoted
from solver.errors import Invalid, Unreadable, Unsupported
from solver.system import Dispatch

_TIMEOUT_SECONDS = 2.0
_DISPATCHES: dict[str, Dispatch] = {"ROUND_ROBIN": "round_robin", "LEAST_REQUEST": "least_connections"}
_SIGNS_OF_ILL_HEALTH = ("failed_active_health_check", "failed_outlier_check", "pending_active_hc")


class EnvoyCluster:
    """`url` is that of the admin port. `name` may be left out if only one cluster is of type EDS."""

    def __init__(self, url: str, name: str | None) -> None:
        import httpx

        try:
            parts = urlsplit(url if "://" in url else f"http://{url}")
            if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
                raise ValueError
            self._client = httpx.Client(base_url=parts.geturl(), timeout=_TIMEOUT_SECONDS, trust_env=False)
        except (ValueError, httpx.InvalidURL):
            raise Invalid("envoy must be a URL such as http://127.0.0.1:9901.", field="envoy") from None
        self._address = parts.netloc.rpartition("@")[2]
        try:
            cluster = self._chosen_cluster(name)
            self.name, self.dispatch = str(cluster["name"]), _dispatch(cluster)
        except BaseException:
            self.close()
            raise
        self.service_name = str(mapping(cluster["eds_cluster_config"]).get("service_name") or self.name)
        """What the EDS file calls the cluster."""

    def hosts(self) -> dict[str, NodeReading]:
        """By address."""
        # Older releases ignore the filter.
        answer = self._get("clusters", format="json", filter=f"^{re.escape(self.name)}$")
        for cluster in mappings(answer.get("cluster_statuses")):
            if cluster.get("name") == self.name:
                return {node.name: node for node in map(_node, mappings(cluster.get("host_statuses")))}
        raise Unreadable(f"Envoy no longer has the cluster {quoted(self.name)}.")

    def close(self) -> None:
        self._client.close()

    def _chosen_cluster(self, name: str | None) -> Section:
        clusters = {
            str(cluster.get("name")): cluster
            for kind in ("static_clusters", "dynamic_active_clusters")
            for entry in mappings(self._get("config_dump", resource=kind).get("configs"))
            if "eds_cluster_config" in (cluster := mapping(entry.get("cluster")))
        }
        if name in clusters or (name is None and len(clusters) == 1):
            return clusters[name or next(iter(clusters))]
        missing = "" if name is None else f"There is no EDS cluster {quoted(name)}. "
        known = (
            f"the {listed('EDS cluster', list(clusters))}. Choose one by name"
            if clusters
            else "no cluster of type EDS, and only such a cluster takes new weights from a file"
        )
        raise Invalid(f"{missing}Envoy has {known}.", field="name")

    def _get(self, route: str, **query: str) -> Section:
        import httpx

        try:
            return mapping(self._client.get(route, params=query).raise_for_status().json(object_hook=Section))
        except (httpx.HTTPStatusError, ValueError):
            raise Unreadable(f"{self._address} does not answer as Envoy's admin port does.") from None
        except httpx.HTTPError as failure:
            raise Unreadable(f"Cannot reach Envoy at {self._address}: {failure}.") from None


def _dispatch(cluster: Section) -> Dispatch:
    policy = str(cluster.get("lb_policy", "ROUND_ROBIN"))
    for each in mappings(mapping(cluster.get("load_balancing_policy")).get("policies"))[:1]:
        policy = str(mapping(each.get("typed_extension_config")).get("name")).rpartition(".")[2].upper()
    if policy not in _DISPATCHES:
        raise Unsupported(
            f"The cluster's policy {quoted(policy)} ignores weights, or would move clients between hosts. "
            "Steering needs LEAST_REQUEST or ROUND_ROBIN."
        )
    if "locality_weighted_lb_config" in mapping(cluster.get("common_lb_config")):
        raise Unsupported("The cluster shares jobs by locality first, which steering does not model.")
    return _DISPATCHES[policy]


def _address(host: Section) -> str:
    place = mapping(host, "address", "socket_address")
    ip = str(place.get("address"))
    return f"{f'[{ip}]' if ':' in ip else ip}:{place.get('port_value')}"


def _node(host: Section) -> NodeReading:
    health = mapping(host.get("health_status"))
    try:
        counts = {each["name"]: float(each.get("value", 0)) for each in mappings(host.get("stats"))}
        weight = float(host.get("weight", 1))
    except (KeyError, TypeError, ValueError):
        raise Unreadable("Envoy's counters are not numbers.") from None
    return NodeReading(
        name=_address(host),
        weight=weight,
        state="down" if any(health.get(sign) for sign in _SIGNS_OF_ILL_HEALTH) else "up",
        in_flight=counts.get("rq_active", 0),
        successes=counts.get("rq_success", 0),
        errors=counts.get("rq_error", 0),
    )
