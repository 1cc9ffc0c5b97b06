"""What a copy from a chat, a wiki or a web page adds to a file. Every line keeps its number."""

import re

from solver.errors import Unreadable

# In the first column a fence is never valid JSON or YAML.
_FENCE = re.compile(r"^(?:```+|~~~+)[ \t]*[\w+.-]*[ \t\xa0]*$", re.MULTILINE)
_ODD_SPACES = "[\xa0\u2000-\u200b\u202f\u205f\u3000]+"
_QUOTED_OR_ODD_SPACES = re.compile(rf'"(?:[^"\\\n]|\\.)*+"?|({_ODD_SPACES})')
_SYNTAX_BEFORE, _SYNTAX_AFTER = " \t\n:,-[{", " \t\n:,]}#"


def without_fence(text: str) -> tuple[str, list[str]]:
    """What a Markdown fence holds, and a warning if there is text around it. Refuses several blocks."""
    fences = list(_FENCE.finditer(text)) if "```" in text or "~~~" in text else []
    if not fences or text.count('"', 0, fences[0].start()) % 2:  # Inside a table's quoted cell.
        return text, []
    if len(fences) > 2:
        line = text.count("\n", 0, fences[2].start()) + 1
        raise Unreadable(
            f"A second Markdown code block starts at line {line}. Keep only the one to read.", line=line
        )
    if len(fences) == 1:
        return _FENCE.sub("", text), []
    start, end = fences[0].end(), fences[1].start()
    has_prose = text[: fences[0].start()].strip() or text[fences[1].end() :].strip()
    warnings = ["Only the text inside the Markdown fence was read."] if has_prose else []
    return "\n" * text.count("\n", 0, start) + text[start:end], warnings


def with_plain_spaces(text: str) -> str:
    """Non-breaking spaces become plain where they indent or stand by punctuation. Those in a name stay."""

    def plain(match: re.Match[str]) -> str:
        before, after = text[match.start() - 1 : match.start()], text[match.end() : match.end() + 1]
        if match[1] and (before in _SYNTAX_BEFORE or after in _SYNTAX_AFTER):
            return " " * len(match[1].replace("\u200b", ""))
        return match[0]

    return _QUOTED_OR_ODD_SPACES.sub(plain, text) if re.search(_ODD_SPACES, text) else text
