import os

import pytest
from pydantic import ValidationError

from app.cores import usable_cores
from app.settings import Settings


def test_the_variables_of_a_kubernetes_service_named_apportion_change_nothing(monkeypatch):
    plain = Settings()
    for service in ("APPORTION", "APPORTION_API", "APPORTION_DATABASE"):
        for name, value in {
            "PORT": "tcp://192.0.2.7:80",
            "PORT_80_TCP": "tcp://192.0.2.7:80",
            "PORT_80_TCP_PORT": "80",
            "SERVICE_HOST": "192.0.2.7",
            "SERVICE_PORT": "80",
        }.items():
            monkeypatch.setenv(f"{service}_{name}", value)
    assert Settings() == plain
    assert Settings(port=9000).port == 9000


@pytest.mark.parametrize(
    "wrong",
    [
        {"port": "eighty"},
        {"root_path": "https://example.com/tools"},
        {"root_path": '/a"b'},
        {"root_path": "/a/../b"},
        {"root_path": "/v1"},
        {"cors_origins": "example.com"},
        {"cors_origins": "https://example.com/page"},
        {"cors_origins": "https://*.example.com"},
    ],
    ids=str,
)
def test_a_setting_that_could_not_work_is_refused(wrong):
    with pytest.raises(ValidationError, match=next(iter(wrong))):
        Settings(**wrong)


def test_usual_spellings_are_taken():
    assert [Settings(root_path=each).root_path for each in ("/", "tools", "/a/b/")] == ["", "/tools", "/a/b"]
    assert Settings(host="[::]").host == "::"
    assert Settings(cors_origins="*").allowed_origins == ["*"]


def old_style(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "200000 100000"}, 2),
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "12800000 100000"}, 64),
        ("0::/", {"cpu.max": ""}, 64),
        ("0::/pod/box", {"pod/cpu.max": "400000 100000", "pod/box/cpu.max": "max 100000"}, 4),
        ("0::/pod/box", {"other/cpu.max": "100000 100000"}, 64),
        ("3:cpuset:/\n2:cpu,cpuacct:/docker/1f", old_style("cpu,cpuacct", "200000"), 2),
        ("2:cpuacct,cpu:/job\n0::/", old_style("cpu/job", "300000"), 3),
        ("1:cpu:/", old_style("cpu", "-1"), 64),
        (None, {}, 64),
    ],
)
def test_a_quota_limits_the_cores(tmp_path, monkeypatch, groups, files, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    written = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (written | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert usable_cores(tmp_path) == cores
