"""Bytes to text: the one place that knows about encodings."""

import codecs
import re
import reprlib

from solver.errors import Invalid, Unreadable
from solver.wording import name_some

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Python also calls escapes and compressors codecs; only character sets are wanted.
_CHARACTER_SET = re.compile(r"utf-(8|16|32)|ascii|cp\d|iso|mac|koi|gb|big5|euc|shift|tis")
_NOT_TEXT = {
    b"PK\x03\x04": "This is a workbook or a zip archive. Save the sheet as CSV.",
    b"\xd0\xcf\x11\xe0": "This is an Excel workbook. Save the sheet as CSV.",
    b"\x1f\x8b": "This is a gzip archive. Unpack it first.",
}
# Other code pages show up in Windows-1252 as runs of accents, or as rare signs inside a word.
_NOT_WESTERN = re.compile(
    r"[\xc0-\xff]{3}|[^\x00-\x7f]{4}|\ufffd"
    r"|\w[\u201a\u0192\u201e\u2020\u2021\u02c6\u2030\u2039\u203a\u02dc\xa1-\xa9\xac\xaf\xb3\xb8\xb9\xbc-\xbf]\w"
    r"|[a-z][\u0160\u0152\u017d]|\u0178"
)

_SHORT = reprlib.Repr()
_SHORT.maxstring = _SHORT.maxother = 80
_SHORT.maxlevel = 1


def quoted(value: object) -> str:
    """A user's value for a message: short, and with control characters spelled out."""
    return _SHORT.repr(value)


def listed(noun: str, names: list[str], most: int = 8) -> str:
    return name_some(noun, [quoted(name) for name in names], most)


def line_break_hint(text: str) -> str:
    """What to add to a refusal of text that needs several lines and came as one."""
    if "\n" in text:
        return ""
    return " It came as a single line: `curl -d @file` strips line breaks, so use `--data-binary @file`."


def decode(data: bytes, encoding: str | None = None) -> tuple[str, list[str]]:
    """The text, with plain line ends, and a warning if its encoding had to be guessed.

    Args:
        data: A whole file.
        encoding: Its character set. A byte-order mark overrules this.

    Raises:
        Unreadable: It is empty, is not text, or is in a code page that cannot be told.
        Invalid: `encoding` is unknown.
    """
    decoder = Decoder(data, encoding)
    text = plain_lines(decoder.decode(data, final=True))
    if not text.strip():
        raise Unreadable("The file is empty.")
    return text, decoder.warnings


class Decoder:
    """Decodes a file piece by piece, given its `start`. If `lenient`, stray bytes are no reason to refuse."""

    def __init__(self, start: bytes, encoding: str | None = None, *, lenient: bool = False) -> None:
        for signature, advice in _NOT_TEXT.items():
            if start.startswith(signature):
                raise Unreadable(advice)
        marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
        self.known = marked or (_character_set(encoding) if encoding else _unmarked_utf16(start))
        self.warnings: list[str] = []
        self._lenient = lenient
        self._codec = codecs.getincrementaldecoder(self.known or "utf-8")("replace" if lenient else "strict")
        self._bytes = self._lines = 0
        self._all_ascii, self._is_western = True, False

    def decode(self, data: bytes, *, final: bool) -> str:
        """The next piece's text. Raises Unreadable as the function `decode` does."""
        text = self._western(data, 0) if self._is_western else self._unicode(data, final)
        self._bytes += len(data)
        self._lines += data.count(b"\n")
        self._all_ascii &= text.isascii()
        if "\x00" in text and not self._lenient:
            raise Unreadable("This is not a text file. Send JSON, YAML or CSV.")
        return text.replace("\x00", "")

    def _unicode(self, data: bytes, final: bool) -> str:
        try:
            return self._codec.decode(data, final)
        except UnicodeDecodeError as error:
            if self.known:
                position = self._bytes + error.start
                raise Unreadable(f"The file is not valid {self.known}: see byte {position:,}.") from None
            data, fault = error.object, error.start
        if not (self._all_ascii and data[:fault].isascii()):
            line = self._lines + data.count(b"\n", 0, fault) + 1
            raise Unreadable(
                f"The file starts as UTF-8, but line {line} is not. Retype that line.", line=line
            )
        self._is_western = True
        return self._western(data, fault)

    def _western(self, data: bytes, first_fault: int) -> str:
        if data.isascii():
            return data.decode("ascii")
        text, warning = _decode_western(data, first_fault, self._lines)
        self.warnings[:] = self.warnings or [warning]
        return text


def plain_lines(text: str) -> str:
    """Whole lines with plain ends. Joined files keep their marks, and DOS ends a file with Ctrl-Z."""
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").replace("\n\ufeff", "\n").rstrip("\x1a")


def _character_set(encoding: str) -> str:
    try:
        name = codecs.lookup(encoding).name
    except (LookupError, ValueError):
        name = ""
    if not _CHARACTER_SET.match(name):
        raise Invalid(
            f"encoding {quoted(encoding)} is unknown. Examples: utf-8, cp1252, cp1251, shift_jis.",
            field="encoding",
        )
    return name


def _unmarked_utf16(data: bytes) -> str | None:
    """Mostly Latin text in UTF-16 has a zero in every other byte."""
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def _decode_western(data: bytes, first_fault: int, lines_before: int) -> tuple[str, str]:
    text = data.decode("cp1252", errors="replace")
    odd = _NOT_WESTERN.search(text)
    position = odd.start() if odd else first_fault
    line = lines_before + text.count("\n", 0, position) + 1
    sample = quoted(
        text[max(text.rfind("\n", 0, position) + 1, position - 15) : position + 15].splitlines()[0]
    )
    if odd or not data.decode("utf-8", errors="ignore").isascii():
        raise Unreadable(
            f"The file is not UTF-8, and its code page is unclear: line {line} would read {sample} in "
            "Windows-1252. Save it as UTF-8, or give the option encoding (such as cp1251 or shift_jis)."
        )
    return text, (
        f"The file is not UTF-8 and was read as Windows-1252, in which line {line} has {sample}. "
        "If that is wrong, give the option encoding."
    )
