"""A model group in a LiteLLM file, and the router's settings for it."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any, Self

from app.balancers import config
from app.balancers.documents import Section, load, mapping, mappings, word


@dataclass(frozen=True)
class Group:
    name: str
    entries: list[Section]
    document: Section
    is_alone: bool
    """Whether the file has no other group for the router's settings to apply to."""

    @classmethod
    def find(cls, text: str, name: str | None) -> Self:
        # The Helm chart keeps the file under proxy_config.
        parts = (part for each in load(text) for part in (mapping(each, "proxy_config"), mapping(each)))
        document = next((part for part in parts if "model_list" in part), Section())
        groups = defaultdict(list)
        for entry in mappings(document.get("model_list")):
            if group := word(entry.get("model_name")):
                groups[group].append(entry)
        name = config.chosen_pool(groups, name, "model group")
        has_others = "include" in document or mapping(document, "general_settings").get("store_model_in_db")
        return cls(name, groups[name], document, len(groups) == 1 and not has_others)

    @property
    def deployments(self) -> list[dict[str, Any]]:
        """A deployment's settings may stand in any of three places."""
        return [
            {**info, **entry, **mapping(entry, "litellm_params"), "id": info.get("id")}
            for entry in self.entries
            for info in [mapping(entry, "model_info")]
        ]

    @property
    def router(self) -> dict[str, Any]:
        return {**mapping(self.document, "litellm_settings"), **mapping(self.document, "router_settings")}

    @property
    def routing_group(self) -> Section | None:
        """The entry of routing_groups that gives it a strategy apart from the router's."""
        listed = mappings(self.router.get("routing_groups"))
        named = (each for each in listed if isinstance(each.get("models"), list))
        return next((each for each in named if self.name in each["models"]), None)

    @property
    def strategy(self) -> str:
        return word((self.routing_group or self.router).get("routing_strategy")) or "simple-shuffle"

    @property
    def has_own_strategy(self) -> bool:
        return self.routing_group["models"] == [self.name] if self.routing_group else self.is_alone
