"""The objects in a JSON or JSON Lines file, one at a time. Numbers stay as the text that was written."""

import json
import re
from collections.abc import Iterator
from typing import Any

from app.reading.streams import MAX_LINE_CHARACTERS, TextStream
from solver.errors import TooLarge, Unreadable

Keys = tuple[str, ...]
Item = dict[str, Any]

_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
_NOT_SPACE = re.compile(r"\S")
_DEEPEST_LIST = 5


class JsonCursor:
    """A place in the file, which may hold several documents one after another.

    Its methods raise Unreadable where the JSON is broken, and TooLarge for an object beyond the limit.
    """

    def __init__(self, stream: TextStream) -> None:
        self._chunks = stream.chunks()
        self._text, self._at, self._lines_dropped = "", 0, 0

    def documents(self) -> Iterator[tuple[Keys, Item]]:
        """Each document whole, as suits JSON Lines."""
        while self.next_document():
            if isinstance(value := self.value(), dict):
                yield (), value
            else:
                raise self._broken("Expecting an object")
            self._skip(",")

    def listed(self) -> Iterator[tuple[Keys, Item]]:
        """Each object that stands in a list, with the keys that lead to that list."""
        while self.next_document():
            yield from self._within(())

    def next_document(self) -> str:
        """As `peek`, but passing over lines that are comments or Markdown fences."""
        while (character := self.peek()) in ("`", "#", "/"):
            while (end := self._text.find("\n", self._at)) < 0 and self._read_on():
                pass
            self._at = len(self._text) if end < 0 else end
        return character

    def peek(self) -> str:
        """The next character that is not a space; none at the end."""
        while not (match := _NOT_SPACE.search(self._text, self._at)):
            self._at = len(self._text)
            if not self._read_on():
                return ""
        self._at = match.start()
        return match[0]

    def value(self) -> Any:
        """The value that starts here, after `peek`."""
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._at)
            except json.JSONDecodeError as error:
                # Text that was merely cut short fails in a string or within a word of its end.
                is_cut = error.msg.startswith("Unterminated") or error.pos > len(self._text) - 20
                ahead = error.pos - self._at
                if not (is_cut and self._read_on()):
                    self._at += ahead
                    raise self._broken(error.msg) from None
            except RecursionError:
                raise self._broken("It is nested too deeply") from None
            else:
                # A number near the end may go on.
                if end < len(self._text) - 2 or not self._read_on():
                    self._at = end
                    return value

    def _within(self, keys: Keys) -> Iterator[tuple[Keys, Item]]:
        if self._skip("["):
            for _ in self._members("]"):
                if isinstance(value := self.value(), dict):
                    yield keys, value
        elif len(keys) < _DEEPEST_LIST and self._skip("{"):
            for _ in self._members("}"):
                key = self.value()
                if not isinstance(key, str) or not self._skip(":"):
                    raise self._broken("Expecting a name and a colon")
                yield from self._within((*keys, key))
        else:
            self.value()

    def _members(self, closing: str) -> Iterator[None]:
        while not self._skip(closing):
            yield None
            if not self._skip(",") and self.peek() != closing:
                raise self._broken(f"Expecting a comma or {closing}")

    def _skip(self, character: str) -> bool:
        found = self.peek() == character
        self._at += found
        return found

    def _read_on(self) -> bool:
        """At least doubles what is held, so that a long value is parsed only a few times."""
        held = len(self._text) - self._at
        if held > MAX_LINE_CHARACTERS:
            raise TooLarge(
                f"An object in the JSON has more than {MAX_LINE_CHARACTERS:,} characters, which is the limit."
            )
        more = ""
        for chunk in self._chunks:
            more += chunk
            if len(more) >= held:
                break
        if more:
            self._lines_dropped += self._text.count("\n", 0, self._at)
            self._text, self._at = self._text[self._at :] + more, 0
        return bool(more)

    def _broken(self, reason: str) -> Unreadable:
        line = self._lines_dropped + self._text.count("\n", 0, self._at) + 1
        return Unreadable(f"The JSON is broken at line {line}: {reason.removesuffix(' at')}.", line=line)
