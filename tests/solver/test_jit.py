"""A damaged cache of compiled code costs one compilation, and nothing else."""

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from solver.jit import entry_point


@pytest.fixture
def run_afresh(tmp_path, monkeypatch):
    """Calls a function as a new process would, and says whether its code came from the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def run():
        def triple(value):
            return 3 * value

        compiled = entry_point(triple)
        assert compiled(14) == 42
        return bool(compiled.stats.cache_hits)

    return run


def with_a_byte_changed(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 0xFF]) + content[middle + 1 :]


DAMAGES = {
    "emptied": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "zeroed": lambda content: bytes(len(content)),
    "a byte changed": with_a_byte_changed,
}


@pytest.mark.parametrize("damage", DAMAGES.values(), ids=DAMAGES)
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_file_is_written_again(run_afresh, tmp_path, pattern, damage):
    assert not run_afresh()
    [file] = tmp_path.rglob(pattern)
    file.write_bytes(damage(file.read_bytes()))
    assert [run_afresh(), run_afresh()] == [False, True]


def test_a_full_disk_does_not_stop_the_work(run_afresh, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", full)
    assert [run_afresh(), run_afresh()] == [False, False]
