"""An Envoy cluster whose weights are in the EDS file that it watches."""

from collections.abc import Mapping
from pathlib import Path

from app.balancers.envoy.runtime import EnvoyCluster
from app.balancers.live import NodeReading, PoolReading
from app.steering.files import WatchedFile, replace_text
from solver.errors import Invalid, Unreadable

# Envoy takes a moment to load a new file.
_READINGS_TO_LOAD = 10


class EdsFile:
    """`path` is the file that the cluster's `path_config_source` names."""

    weight_range = (1, 1_000)
    is_sampled = True

    def __init__(self, cluster: EnvoyCluster, path: Path) -> None:
        if path.is_symlink():
            raise Invalid(f"{path} is a link, and Envoy would not see a change to its target.", field="write")
        self._cluster, self._file = cluster, WatchedFile(path, cluster.service_name)
        self._file.check_editable()
        self.title, self.identity = f"Envoy cluster {cluster.name}", f"file {path.resolve()}"
        self._disagreements = 0

    def read(self) -> PoolReading:
        servers, hosts, trouble = self._file.pool().servers, {}, None
        try:
            hosts = self._cluster.hosts()
        except Unreadable as failure:
            trouble = failure.detail
        nodes, agrees = [], True
        for server in servers:
            host = hosts.get(server.address or "") or NodeReading("", 0, "down")
            agrees &= host.weight == server.weight
            state = host.state if server.state == "active" else server.state
            nodes.append(
                host._replace(name=server.name, weight=server.weight, state=state, address=server.address)
            )
        self._disagreements = 0 if agrees or trouble else self._disagreements + 1
        if self._disagreements > _READINGS_TO_LOAD:
            trouble = f"Envoy has not loaded {self._file.path}. Is that the file that the cluster watches?"
        return PoolReading(tuple(nodes), "envoy", self._cluster.dispatch, trouble=trouble)

    def write(self, weights: Mapping[str, float]) -> None:
        replace_text(self._file.path, self._file.with_weights(weights))
