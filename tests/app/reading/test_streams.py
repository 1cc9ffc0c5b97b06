"""Text and tables read in pieces are what they are when read whole."""

import gzip
import random

import pytest

from app.reading import streams
from app.reading.streams import TextStream, memory_refusal
from app.reading.tables import find_table
from app.reading.text import decode
from solver.errors import ApportionError, TooLarge, Unreadable


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(streams, "PIECE_BYTES", 23)
    monkeypatch.setattr(streams, "HEAD_CHARACTERS", 40)


def score(cells):
    return len({"name", "rate"} & set(cells))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_pieces_join_up_to_the_whole(small_pieces, tmp_path, encoding, end):
    data = "".join(f"{'x' * (40 - length)} caf\xe9 au lait{end}" for length in range(40)).encode(encoding)
    text, warnings = decode(data)
    (tmp_path / "log").write_bytes(gzip.compress(data[:100]) + gzip.compress(data[100:]))
    for content in (data, tmp_path / "log"):
        stream = TextStream(content)
        assert all(piece.endswith("\n") for piece in stream.pieces())
        assert list(stream.lines()) == text.splitlines()
        assert len(stream.warnings) == len(warnings)


def test_rows_and_batches_agree_with_the_whole_table(small_pieces):
    odd = [
        "",
        "# a note",
        "Total,3,4",
        "name,rate,note",
        "short,1",
        '"a\nb\nc",2,"x, ""y"""',
        "---,,",
        " s , 1,",
    ]
    odd += ["wide,1,2,3", '"open,1,2', "one", '"q","",""""', 'a"b,1,c"d', 'n, "1,2",z', '"a"b,1,2']
    generator = random.Random(0)

    def outcome(read):
        try:
            return list(read)
        except ApportionError as error:
            return error.detail

    for _ in range(200):
        lines = [
            generator.choice(odd) if generator.random() < 0.2 else f"n{row},{row},z" for row in range(12)
        ]
        text = "Title\nname,rate,note\n" + "\n".join(lines)
        table = TextStream(text.encode()).table(score)
        expected = outcome((row, [*cells, "", ""][:3]) for row, cells in find_table(text, score).rows())
        batches = table.batches([0, 1, 2])
        found = (
            (row, cells) for each in batches for row, *cells in zip(each.rows, *each.columns, strict=True)
        )
        assert outcome(found) == expected


def test_a_stray_byte_is_placed_or_forgiven(small_pieces):
    data = "caf\xe9\n".encode() * 30 + b"\xff\x00\n"
    with pytest.raises(Unreadable, match="line 31"):
        list(TextStream(data).lines())
    assert list(TextStream(data, lenient=True).lines())[-1] == "\ufffd"


def test_limits_and_damage(monkeypatch, tmp_path):
    packed = gzip.compress(b"a\n" * 10**6)
    with pytest.raises(Unreadable, match="cut short"):
        list(TextStream(packed[:-20]).pieces())
    with pytest.raises(Unreadable, match="cannot be read"):
        TextStream(tmp_path / "absent")
    with pytest.raises(Unreadable, match="empty"):
        TextStream(b"")
    monkeypatch.setattr(streams, "ALWAYS_UNPACKED_BYTES", 2**20)
    monkeypatch.setattr(streams, "MAX_LINE_CHARACTERS", 1000)
    with pytest.raises(TooLarge, match="unpacks to more than 1 MiB"):
        list(TextStream(packed).pieces())
    with pytest.raises(TooLarge, match="A line has"):
        list(TextStream(b"a" * 2000).pieces())
    with pytest.raises(TooLarge, match="not enough memory"), memory_refusal():
        raise MemoryError
