"""How an answer shows itself: as text, and in a notebook."""

import io
from collections.abc import Iterator, Mapping
from functools import cache
from html import escape
from typing import Any, ClassVar, Self

from pydantic import TypeAdapter

from app.cli.layout import Table, printable
from app.cli.views import VIEWS, beside_configuration, warnings_of
from solver.report import as_json


class Displayed:
    """For a dataclass with the fields of an operation's JSON answer."""

    _view: ClassVar[str]
    """The operation whose view suits it."""

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Self:
        """From the JSON answer, as `to_dict` and the HTTP service give it."""
        shape: type = cls
        return _adapter(shape).validate_python(document)

    def to_dict(self) -> dict[str, Any]:
        """The HTTP answer, in plain JSON values."""
        return as_json(self)

    def _blocks(self) -> Iterator[str]:
        document = self.to_dict()
        yield from VIEWS[self._view](document)
        for warning in beside_configuration(warnings_of(document), document.get("configuration")):
            yield f"Warning: {printable(warning)}"

    def __repr__(self) -> str:
        return "\n\n".join(self._blocks())

    def _repr_html_(self) -> str:
        # Jupyter would otherwise set the text between two dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(map(_html, self._blocks()))}</div>'


@cache
def _adapter(shape: type) -> TypeAdapter[Any]:
    return TypeAdapter(shape)


def _html(block: str) -> str:
    if not isinstance(block, Table):
        return f"<pre>{escape(block)}</pre>" if "\n" in block else f"<p>{escape(block)}</p>"
    html = io.StringIO()
    for number, row in enumerate(block.rows):
        tag = "th" if block.headed and number == 0 else "td"
        sides = ["left", *["right" if block.headed else "left"] * (len(row) - 1)]
        html.write("<tr>")
        for cell, side in zip(row, sides, strict=True):
            html.write(f'<{tag} style="text-align: {side}">{escape(cell)}</{tag}>')
        html.write("</tr>")
    return f"<table>{html.getvalue()}</table>"
