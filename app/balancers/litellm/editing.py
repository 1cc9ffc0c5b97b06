"""Edits of a LiteLLM model group. The router's settings change only if they serve no other group."""

from collections.abc import Mapping
from typing import Any

from app.balancers import comments
from app.balancers.config import Config
from app.balancers.document_edits import Changes
from app.balancers.documents import mapping
from app.balancers.editor import Editor, Failover
from app.balancers.litellm.groups import Group
from app.balancers.litellm.writing import STRATEGIES
from app.balancers.redaction import redacted, yaml_lines
from app.balancers.source import Edit
from solver.system import Dispatch

_PUBLIC = {
    *("model_name", "model", "base_model", "api_base", "api_version", "custom_llm_provider", "id", "mode"),
    *("aws_region_name", "region_name", "vertex_location", "vertex_project", "tags", "routing_strategy"),
}
_ROUTER = (
    *("routing_strategy", "num_retries", "timeout", "allowed_fails", "cooldown_time", "disable_cooldowns"),
    *("enable_weighted_failover", "enable_pre_call_checks"),
)


class LitellmEditor(Editor):
    def __init__(self, text: str, config: Config) -> None:
        super().__init__(text, config)
        self.group = Group.find(text, config.name)

    def weights(self, weights: Mapping[int, int]) -> list[Edit]:
        """Once one deployment has a weight, those with none get no calls. So all in use are given theirs."""
        servers, changes = self.config.servers, Changes()
        if not self.config.uses_weights or all(servers[at].written_weight == weights[at] for at in weights):
            return []
        for at, (server, entry) in enumerate(zip(servers, self.group.entries, strict=True)):
            if at in weights or (server.state == "active" and server.written_weight):
                changes.set(entry, "litellm_params", {"weight": weights.get(at, server.written_weight)})
        return changes.edits

    def rule(self, dispatch: Dispatch) -> list[Edit]:
        changes = Changes()
        if self.group.strategy == STRATEGIES[dispatch]:
            return []
        if any(each.get("weight") for each in self.group.deployments) and not self.config.uses_weights:
            # Weights that were ignored are about to count, and a deployment with none would get no calls.
            for entry, each, server in zip(
                self.group.entries, self.group.deployments, self.config.servers, strict=True
            ):
                if server.state == "active" and not each.get("weight"):
                    changes.set(entry, "litellm_params", {"weight": 1})
        if self.group.routing_group is None:
            return changes.edits + self._router({"routing_strategy": STRATEGIES[dispatch]})
        changes.set(self.group.routing_group, "routing_strategy", STRATEGIES[dispatch])
        return changes.edits

    def failover(self, wanted: Failover) -> list[Edit]:
        changes, settings = Changes(), dict[str, Any]()
        for entry in self.group.entries if wanted.timeout else ():
            changes.set(entry, "litellm_params", {"timeout": wanted.timeout})
        if wanted.retries:
            settings["num_retries"] = wanted.retries
        if (wanted.retries or self.config.pool_fields["retries"]) and self.config.uses_weights:
            settings["enable_weighted_failover"] = True
        if mapping(self.group.document, "router_settings").get("disable_cooldowns") is True:
            settings["disable_cooldowns"] = False
        return changes.edits + (self._router(settings) if self.group.is_alone and settings else [])

    def single_posts(self) -> list[Edit]:
        """Every call is a POST."""
        moves_on = (
            {"enable_weighted_failover": False} if self.group.router.get("enable_weighted_failover") else {}
        )
        return self._router({"num_retries": 0} | moves_on) if self.group.is_alone else []

    def block(self) -> list[str]:
        lines = yaml_lines({"model_list": redacted(self.group.entries, _PUBLIC)})
        router = {key: value for key, value in self.group.router.items() if key in _ROUTER}
        router = redacted(router | {"routing_strategy": self.group.strategy}, _PUBLIC)
        settings = yaml_lines({"router_settings": router})
        if self.group.is_alone:
            return lines + settings
        return lines + comments.set_apart("The group goes by these settings, which stay yours:", settings)

    def _router(self, settings: dict[str, Any]) -> list[Edit]:
        changes = Changes()
        changes.set(self.group.document, "router_settings", settings)
        return changes.edits
