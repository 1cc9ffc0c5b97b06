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
    """The text, with plain line ends, and a warning if its encoding had to be guessed."""
    for signature, advice in _NOT_TEXT.items():
        if data.startswith(signature):
            raise Unreadable(advice)
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    known = marked or (_character_set(encoding) if encoding else _unmarked_utf16(data))
    warnings = []
    try:
        text = data.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        if known:
            raise Unreadable(f"The file is not valid {known}: see byte {error.start:,}.") from None
        text, warning = _decode_western(data, error.start)
        warnings.append(warning)
    if "\x00" in text:
        raise Unreadable("This is not a text file. Send JSON, YAML or CSV.")
    # Joined files keep their marks, and DOS ends a file with Ctrl-Z.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.lstrip("\ufeff").replace("\n\ufeff", "\n").rstrip("\x1a")
    if not text.strip():
        raise Unreadable("The file is empty.")
    return text, warnings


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


def _decode_western(data: bytes, first_fault: int) -> tuple[str, str]:
    if not data[:first_fault].isascii():
        line = data.count(b"\n", 0, first_fault) + 1
        raise Unreadable(f"The file starts as UTF-8, but line {line} is not. Retype that line.", line=line)
    text = data.decode("cp1252", errors="replace")
    odd = _NOT_WESTERN.search(text)
    position = odd.start() if odd else first_fault
    line = text.count("\n", 0, position) + 1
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
