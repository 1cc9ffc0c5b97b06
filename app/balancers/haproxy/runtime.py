"""A backend of a running HAProxy, through its runtime API (doc/management.txt, section 9.3)."""

import csv
import re
import socket
from collections.abc import Mapping
from pathlib import Path

from app.balancers.live import NodeReading, NodeState, PoolReading
from app.reading.text import listed, quoted
from solver.errors import Invalid, Unreadable, Unsupported
from solver.system import Dispatch

_TIMEOUT_SECONDS = 2.0
# All that HAProxy allows in a name. It also keeps a name from being read as a second command.
_NAME = re.compile(r"[A-Za-z0-9._:-]+")
_HOST_AND_PORT = re.compile(r"\[?([^/\[\]]+?)\]?:([0-9]{1,5})")
# A line of commands must fit HAProxy's buffer of 16 kB.
_COMMANDS_A_LINE = 25
# HAProxy 2.6 reports `balance random` as "unknown". No version says how many draws it makes.
_DISPATCHES: dict[str, Dispatch] = {
    "roundrobin": "round_robin",
    "leastconn": "least_connections",
    "random": "random",
    "unknown": "random",
}
# Bits of srv_admin_state. 0x04 records only that the configuration says `disabled`.
_MAINTENANCE_OR_DRAIN = 0x7B
_STOPPED_OR_STOPPING = ("0", "3")
_CONNECTION_ERRORS = ("econ", "eresp", "wredis")

Row = dict[str, str]


class HaproxyBackend:
    """Args:
    address: The socket's path, or HOST:PORT.
    name: The backend. It may be left out if there is only one.
    will_write: Whether to insist on a socket that may set weights.
    """

    weight_range = (0, 256)
    is_sampled = True

    def __init__(self, address: str, name: str | None, *, will_write: bool) -> None:
        self._address = address
        network = _HOST_AND_PORT.fullmatch(address)
        self._endpoint = (network[1], int(network[2])) if network and int(network[2]) < 2**16 else None
        self._name = self._chosen_backend(name)
        self.title = f"HAProxy backend {self._name}"
        self.identity = f"haproxy {self._endpoint or Path(address).resolve()} {self._name}"
        if self._ask("show cli level").strip() not in ("admin",) + (() if will_write else ("operator",)):
            lack = "set weights" if will_write else "show the backend's rule"
            raise Invalid(
                f"The socket {address} may not {lack}. Add `level admin` to its `stats socket` line.",
                field="haproxy",
            )

    def read(self) -> PoolReading:
        answer = self._ask(f"show info;show servers state {self._name}")
        process = re.findall(r"(?m)^(?:Pid|Start_time_sec): (\d+)", answer)
        states = {row["srv_name"]: row for row in _table(answer, "be_id", " ")}
        if not states:
            raise Unreadable(f"HAProxy has no servers in the backend {quoted(self._name)}.")
        try:
            # By number, because a frontend may have the same name.
            number = int(next(iter(states.values()))["be_id"])
            rows = _table(self._ask(f"show stat {number} 6 -1"), "pxname", ",")
            *servers, backend = (row for row in rows if row["pxname"] == self._name)
            nodes = tuple(_node(row, states[row["svname"]]) for row in servers)
            algorithm = backend["algo"]
        except (KeyError, ValueError):
            raise Unreadable("HAProxy's statistics were incomplete, as they can be in a reload.") from None
        if algorithm not in _DISPATCHES:
            raise Unsupported(
                f"The backend {quoted(self._name)} uses `balance {algorithm}`, which ignores new weights "
                "or would move clients between servers. Steering needs leastconn, roundrobin or random."
            )
        return PoolReading(nodes, "haproxy", _DISPATCHES[algorithm], generation=" ".join(process))

    def write(self, weights: Mapping[str, float]) -> None:
        # Highest first, so that some server has a weight at every moment.
        names = sorted(weights, key=weights.__getitem__, reverse=True)
        commands = [f"set server {self._name}/{name} weight {round(weights[name])}" for name in names]
        for first in range(0, len(commands), _COMMANDS_A_LINE):
            if refusal := self._ask(";".join(commands[first : first + _COMMANDS_A_LINE])).strip():
                raise Invalid(f"HAProxy refused a weight: {quoted(refusal.splitlines()[0])}.")

    def _chosen_backend(self, name: str | None) -> str:
        heading, *names = self._ask("show backend").strip().splitlines() or [""]
        if heading != "# name":
            raise Unreadable(f"{self._address} does not answer as HAProxy's `stats socket` does.")
        names = [each for each in names if _NAME.fullmatch(each)]
        if name in names or (name is None and len(names) == 1):
            return name or names[0]
        missing = "" if name is None else f"There is no backend {quoted(name)}. "
        known = f"the {listed('backend', names)}. Choose one by name" if names else "no backends"
        raise Invalid(f"{missing}HAProxy has {known}.", field="name")

    def _ask(self, commands: str) -> str:
        """On a connection of its own, so that none outlives a reload."""
        try:
            with (
                socket.create_connection(self._endpoint, _TIMEOUT_SECONDS)
                if self._endpoint
                else socket.socket(socket.AF_UNIX)
            ) as connection:
                if not self._endpoint:
                    connection.settimeout(_TIMEOUT_SECONDS)
                    connection.connect(self._address)
                connection.sendall(f"{commands}\n".encode())
                return b"".join(iter(lambda: connection.recv(2**16), b"")).decode(errors="replace")
        except (OSError, ValueError) as failure:
            reason = getattr(failure, "strerror", None) or failure
            raise Unreadable(f"Cannot reach HAProxy at {self._address}: {reason}.") from None


def _table(answer: str, first_column: str, delimiter: str) -> list[Row]:
    start = answer.find(f"# {first_column}{delimiter}")
    lines = answer[start + 2 :].splitlines() if start >= 0 else []
    return list(csv.DictReader(lines, delimiter=delimiter, restval=""))


def _node(statistics: Row, state: Row) -> NodeReading:
    def total(*columns: str) -> int:
        return sum(int(statistics[column] or 0) for column in columns)

    errors = total(*_CONNECTION_ERRORS)
    if statistics["mode"] == "http":
        # A 4xx is no completion either: a server that sheds load answers 429 at once.
        successes, errors = total("hrsp_2xx", "hrsp_3xx"), errors + total("hrsp_4xx", "hrsp_5xx")
    else:
        successes = max(total("stot") - total("scur", "wretr") - errors, 0)
    return NodeReading(
        name=state["srv_name"],
        weight=int(state["srv_uweight"]),
        state=_state(statistics, state),
        in_flight=total("scur", "qcur"),
        successes=successes,
        errors=errors,
        address=statistics["addr"] or None,
        configured_weight=int(state["srv_iweight"]),
    )


def _state(statistics: Row, state: Row) -> NodeState:
    if int(state["srv_admin_state"]) & _MAINTENANCE_OR_DRAIN:
        return "drained"
    if statistics["bck"] == "1":
        return "backup"
    return "down" if state["srv_op_state"] in _STOPPED_OR_STOPPING else "up"
