"""How each chosen column of a table is read, judged by its name, its product and its first cells."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from app.reading.requests.parsing import plausible
from app.reading.requests.parsing.columns import DURATIONS, Column
from app.reading.requests.parsing.products import Product
from app.reading.requests.parsing.rows import STATUSES, TOKENS, Choices, Converter, Reader, Rows, rows_of
from app.reading.requests.parsing.statuses import are_http_statuses, failure_test
from app.reading.requests.parsing.times import Amounts, has_plain_numbers, moment_reader
from app.reading.tables import BLANKS
from app.reading.text import quoted
from app.reading.units import read_time_unit
from solver.errors import Invalid

Cells = dict[str, list[str]]

# What the programs that use these names count in.
_USUAL_UNITS = {
    "requesttime": "s",
    "upstreamresponsetime": "s",
    "targetprocessingtime": "s",
    "upstreamservicetime": "ms",
    "originduration": "ns",
    "eventduration": "ns",
}


class Conversion:
    """Turns batches of cells into `Rows`, and tells `reader` what kind of log it is.

    Raises:
        Invalid: The times cannot be read, or could be read in two ways.
    """

    def __init__(
        self,
        reader: Reader,
        columns: Mapping[str, Column],
        first_cells: Cells,
        delimiter: str,
        choices: Choices,
        product: Product | None,
    ) -> None:
        self._reader, self._columns, self._product = reader, columns, product
        self._delimiter, self._choices = delimiter, choices
        self._given_unit = read_time_unit(choices.time_unit) if choices.time_unit else None
        first_time = next((cell for cell in first_cells["time"] if cell.casefold() not in BLANKS), "")
        self._joins_date = "date" in columns and ":" in first_time[:3]
        self._first = self._joined(first_cells)
        self._sample = {
            role: [cell for cell in cells if cell.casefold() not in BLANKS]
            for role, cells in self._first.items()
        }
        self._read: dict[str, Converter] = {}
        self._unitless: dict[str, Amounts] = {}
        self._has_bare_clock = False
        self._add_clock()
        self.stamps = self._read["time"](self._first["time"])
        """Of the first rows."""
        for role in columns.keys() & {*DURATIONS, *TOKENS, "work"}:
            self._add_amounts(role)
        self._end = self._end_reader() if "end" in columns and columns["time"].moment != "end" else None
        self._uses_end = self._end is not None and not self._read.keys() & {"node_time", "response"}
        self._tests = {}
        for role in (role for role in STATUSES if role in columns):
            self._tests[role], remark = failure_test(
                columns[role].name, columns[role].header, self._sample[role]
            )
            reader.warnings += filter(None, [remark])
        self._describe()

    def rows(self, cells: Cells) -> Rows:
        cells = self._joined(cells)
        rows = rows_of(cells, self._read, self._tests, self._product.derive if self._product else None)
        if self._end and self._uses_end:
            rows.response = rows.node_time = self._end(cells["end"]) - rows.stamp
        return rows

    def settle_units(self, *, is_whole_log: bool) -> None:
        """Gives the columns that state no unit the only plausible one. Raises `Invalid` if there is none."""
        if self._has_bare_clock:
            plausible.check_relative_clock(self._columns["time"].header, self.stamps)
            self._reader.warnings.append(
                "The times are plain numbers, taken as seconds. If not, give the option time_unit."
            )
        if (role := next((role for role in DURATIONS if role in self._unitless), None)) is None:
            return
        header, values = self._columns[role].header, self._unitless[role](self._sample[role])
        traffic = plausible.Traffic(
            stamps=self.stamps,
            is_whole_log=is_whole_log,
            node_count=len(set(self._sample.get("node", ()))) or None,
            is_http=are_http_statuses(self._sample.get("status", ())),
            elapsed=self._end(self._first["end"]) - self.stamps if self._end else None,
        )
        # A program that counts time from its own origin, and in fractions, uses one unit throughout.
        is_like_clock = self._has_bare_clock and bool(np.nan_to_num(values % 1).any())
        unit = "s" if is_like_clock else plausible.duration_unit(header, values, traffic)
        for amounts in self._unitless.values():
            amounts.unit = unit
        self._reader.unitless = header if unit == "s" else None
        self._reader.warnings.append(
            f"The column {quoted(header)} states no unit, and was taken as {plausible.UNIT_WORDS[unit]}. "
            "If that is wrong, give the option time_unit."
        )

    def _joined(self, cells: Cells) -> Cells:
        """With each time of day after its date, and each port after its host."""
        cells = dict(cells)
        if self._joins_date:
            pairs = zip(cells["date"], cells["time"], strict=True)
            cells["time"] = [time and f"{date} {time}" for date, time in pairs]
        if "port" in cells:
            pairs = zip(cells["node"], cells["port"], strict=True)
            cells["node"] = [host if host in BLANKS else f"{host}:{port}" for host, port in pairs]
        return cells

    @contextmanager
    def _naming(self, role: str) -> Iterator[None]:
        try:
            yield
        except Invalid as error:
            raise Invalid(
                f"A cell of the column {quoted(self._columns[role].header)} {error.detail}"
            ) from None

    def _add_clock(self) -> None:
        default = self._given_unit or (self._product.clock_unit if self._product else None)
        with self._naming("time"):
            if not self._sample["time"]:
                raise Invalid("is empty. Name the column of times with the option time_column.")
            clock = moment_reader(
                self._sample["time"],
                self._delimiter,
                self._columns["time"].unit,
                default,
                self._choices.date_order,
            )
        self._read["time"] = self._reader.clock = clock.read
        self._has_bare_clock = clock.lacks_unit
        self._reader.warnings += filter(None, [clock.remark])

    def _end_reader(self) -> Converter:
        unit = self._columns["end"].unit
        if not self._sample["end"] or unit == self._columns["time"].unit:
            return self._read["time"]
        with self._naming("end"):
            unit, order = unit or self._given_unit, self._choices.date_order
            return moment_reader(self._sample["end"], self._delimiter, unit, None, order).read

    def _add_amounts(self, role: str) -> None:
        column, sample = self._columns[role], self._sample[role]
        unit = (column.unit or self._given_unit or self._usual_unit(column)) if role in DURATIONS else "s"
        with self._naming(role):
            amounts = Amounts(() if role in TOKENS else sample, self._delimiter, unit or "s")
        is_named = role == "work" or (role in DURATIONS and self._choices.duration_column)
        # A column such as "service" may hold names.
        if is_named or np.isfinite(amounts(sample)).any():
            self._read[role] = amounts
            if not unit and has_plain_numbers(sample):
                self._unitless[role] = amounts

    def _usual_unit(self, column: Column) -> str | None:
        if self._product:
            return self._product.duration_unit
        node = self._columns["node"].name if "node" in self._columns else None
        if column.name == "duration" and node in ("upstreamhost", "serviceaddr"):  # Envoy's and Traefik's.
            return "ms" if node == "upstreamhost" else "ns"
        return _USUAL_UNITS.get(column.name)

    def _describe(self) -> None:
        reader, columns, product = self._reader, self._columns, self._product
        names = {role: column.name for role, column in columns.items()}
        reader.stamped_at = "start" if self._uses_end else columns["time"].moment
        if product:
            reader.format = product.format or reader.format
            reader.stamped_at = reader.stamped_at or product.stamped_at
            if product.remark_without_node and "node" not in columns:
                reader.warnings.append(product.remark_without_node)
        elif names.get("node_time") == "upstreamresponsetime":
            reader.stamped_at = reader.stamped_at or "end"
        has_waits = self._uses_end or bool(self._read.keys() & {"node_time", "response", "wait"})
        reader.includes_waiting = "service" not in self._read or has_waits
        reader.names_are_addresses = names.get("node") == "upstreamaddr"
