"""The time in which the nodes were watched: the log's window, and each node's own."""

from app.reading.incidents.clocks import Clock
from app.reading.incidents.history import History
from app.reading.incidents.intervals import Window
from app.reading.incidents.log import Log
from app.reading.text import listed, quoted
from solver.errors import Invalid

# Judgements: a silence is worth a warning if it is this share of the window, and if steady failures would
# leave such a silence at any node of the log with at most this chance.
_LONG_SILENCE, _BY_CHANCE = 0.1, 0.05


class Windows:
    """The options `since`, `until`, `window` and `node_windows`, in seconds. Raises Invalid for a bad one."""

    def __init__(
        self,
        log: Log,
        clock: Clock,
        since: str | None,
        until: str | None,
        window: Window,
        node_windows: str | None,
    ) -> None:
        if window not in ("log", "node"):
            raise Invalid(f"The option window must be log or node, not {quoted(window)}.", field="window")
        self.last = log.last if until is None else clock.edge("until", until, log.last)
        self.first = log.first if since is None else clock.edge("since", since, self.last)
        if not self.last - self.first >= 1e-9:
            raise Invalid(
                f"The window from {clock.written(self.first)} to {clock.written(self.last)} is empty. "
                "Give the options since and until, in that order.",
                field="since" if since else "until",
            )
        self._from_first_row = window == "node"
        self._given = dict(
            self._parsed(each, clock) for each in (node_windows or "").split(";") if each.strip()
        )
        self._unused = set(self._given)
        self._chances: dict[str, dict[str, float]] = {"late": {}, "early": {}}

    def of(self, history: History) -> tuple[float, float]:
        """The node's own window, which may be empty."""
        key = history.name.casefold()
        self._unused.discard(key)
        since, until = self._given.get(key, (None, None))
        if since is None:
            since = history.first_seen if self._from_first_row else self.first
        first = max(since, self.first)
        return first, max(first, min(self.last if until is None else until, self.last))

    def note_silences(self, history: History, outages: int, watched: tuple[float, float]) -> None:
        """With n outages at random, a share x at one end of the window has none with chance (1 - x)^n."""
        first, last = watched
        for edge, silence in (("late", history.first_seen - first), ("early", last - history.last_seen)):
            share = min(silence / (last - first), 1)
            self._chances[edge][history.name] = (1 - share) ** outages if share > _LONG_SILENCE else 1

    def conclude(self) -> list[str]:
        """The warnings, once every node has been seen. Raises Invalid if a window was given for no node."""
        if self._unused:
            raise Invalid(
                f"The log lacks the {listed('node', sorted(self._unused))} of the option node_windows.",
                field="node_windows",
            )
        remarks = {
            "late": "First seen so late that they may have joined late, yet credited with the whole window, "
            "so mttf may be far too high (window=node starts each node's window at its first row)",
            "early": "Last seen so early that they may have left, yet credited with the whole window, "
            "so mttf may be far too high (the option node_windows gives each its own)",
        }
        return [
            f"{remarks[edge]}: {listed('node', names)}."
            for edge, chances in self._chances.items()
            if (names := [name for name, chance in chances.items() if chance * len(chances) < _BY_CHANCE])
        ]

    def _parsed(self, text: str, clock: Clock) -> tuple[str, tuple[float | None, float | None]]:
        name, _, span = text.rpartition("=")
        edges = span.partition("..")[::2]
        since, until = (
            clock.edge("node_windows", each, self.last) if each.strip() else None for each in edges
        )
        if not name.strip() or (since is not None and until is not None and until <= since):
            raise Invalid(
                "The option node_windows must be like a=2025-03-01..;b=2025-01-01..2025-06-01, "
                f"not {quoted(text)}.",
                field="node_windows",
            )
        return name.strip().casefold(), (since, until)
