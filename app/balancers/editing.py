"""Changes to a pool in a user's own file. After each, the file is read again, to check what it now says."""

from collections.abc import Callable, Mapping
from fractions import Fraction

from app.balancers.editor import Editor, Failover
from app.balancers.envoy.editing import EnvoyEditor
from app.balancers.gateway.editing import GatewayEditor
from app.balancers.haproxy.editing import HaproxyEditor
from app.balancers.litellm.editing import LitellmEditor
from app.balancers.nginx.editing import NginxEditor
from app.balancers.reading import Config, ConfigFile, ConfigNode
from app.balancers.source import Edit, NoSafeEdit
from app.balancers.traefik.editing import TraefikEditor
from solver.errors import ApportionError
from solver.system import Dispatch

_EDITORS: dict[str, Callable[[str, Config], Editor]] = {
    "nginx": NginxEditor,
    "haproxy": HaproxyEditor,
    "envoy": EnvoyEditor,
    "traefik": TraefikEditor,
    "gateway": GatewayEditor,
    "litellm": LitellmEditor,
}
_UNEXPECTED = "the edited text did not read back as intended, so it was discarded"


def with_rule(file: ConfigFile, dispatch: Dispatch) -> ConfigFile:
    """A sticky pool keeps its rule. Raises `NoSafeEdit`, as the other functions here do."""
    if file.config.sticky:
        return file
    if reason := file.config.bar_to(dispatch):
        raise NoSafeEdit(f"the rule {dispatch} {reason}")
    edited = _edited(file, lambda editor: editor.rule(dispatch))
    if edited.config.dispatch != dispatch:
        raise NoSafeEdit(_UNEXPECTED)
    return edited


def with_weights(file: ConfigFile, weights: Mapping[int, int]) -> ConfigFile:
    """By position in `config.servers`."""
    edited = _edited(file, lambda editor: editor.weights(weights))
    servers = edited.config.servers
    if edited.config.uses_weights and any(servers[at].written_weight != weights[at] for at in weights):
        raise NoSafeEdit(_UNEXPECTED)
    return edited


def has_weights(config: Config, weights: Mapping[int, int]) -> bool:
    """Whether the servers' weights are already in this proportion."""
    present = {at: Fraction(config.servers[at].weight).limit_denominator(10**6) for at in weights}
    return len({present[at] / weight for at, weight in weights.items()}) == 1


def with_failover(file: ConfigFile, wanted: Failover) -> ConfigFile:
    return _edited(file, lambda editor: editor.failover(wanted))


def with_single_posts(file: ConfigFile) -> ConfigFile:
    return _edited(file, lambda editor: editor.single_posts())


def block_of(file: ConfigFile) -> list[str]:
    return _editor(file).block()


def _editor(file: ConfigFile) -> Editor:
    return _EDITORS[file.config.format](file.source.text, file.config)


def _edited(file: ConfigFile, change: Callable[[Editor], list[Edit]]) -> ConfigFile:
    if file.config.obstacle:
        raise NoSafeEdit(file.config.obstacle)
    if not (edits := change(_editor(file))):
        return file
    try:
        edited = file.reread(file.source.edited(edits))
    except ApportionError:
        raise NoSafeEdit(_UNEXPECTED) from None
    before, after = file.config.servers, edited.config.servers
    if len(before) != len(after) or not all(map(_is_same_server, before, after)):
        raise NoSafeEdit(_UNEXPECTED)
    return edited


def _is_same_server(before: ConfigNode, after: ConfigNode) -> bool:
    """A LiteLLM deployment that is idle for want of a quota is a standby once the others have weights."""
    was_idle = before.state == "active" and not before.weight
    return before.name == after.name and (before.state == after.state or was_idle)
