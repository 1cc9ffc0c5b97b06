"""Carries out the Dockerfile's own instructions where there is no container engine. Run as root.

Each stage starts in an empty directory that stands for the paths it names, with a bare environment and
Debian's Python in place of the base image. The final stage's CMD then runs as its USER.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path
from string import Template

from smoke import SYSTEM, check_mean, fetch, free_port, serving

CHECKOUT = Path(__file__).resolve().parent.parent


def significant_lines(name):
    text = re.sub(r"(?m)^\s*#.*\n", "", (CHECKOUT / name).read_text()).replace("\\\n", " ")
    return [line.strip() for line in text.splitlines() if line.strip()]


def copy_context(destination):
    """Our .dockerignore leaves out everything, lets names back in with `!`, and ends with `**/` patterns."""
    everything, *rules = significant_lines(".dockerignore")
    assert everything == "*"
    assert all(rule.startswith(("!", "**/")) for rule in rules)
    ignore = shutil.ignore_patterns(*(rule[3:] for rule in rules if rule.startswith("**/")))
    for name in (rule[1:] for rule in rules if rule.startswith("!")):
        if (CHECKOUT / name).is_dir():
            shutil.copytree(CHECKOUT / name, destination / name, ignore=ignore)
        else:
            shutil.copy(CHECKOUT / name, destination)


class Image:
    def __init__(self, scratch):
        self.scratch = scratch
        self.root = scratch / "root"
        self.stage = self.user = self.group = self.volume = self.health_check = self.command = None
        (scratch / "base").mkdir()
        (scratch / "base/python").symlink_to("/usr/bin/python3")

    def build(self):
        instructions = [line.split(maxsplit=1) for line in significant_lines("Dockerfile")]
        targets = (rest.split()[-1] for word, rest in instructions if word in ("WORKDIR", "COPY", "VOLUME"))
        named = "|".join(re.escape(path) for path in targets if path.startswith("/"))
        for word, rest in instructions:
            print(word, " ".join(rest.split()), flush=True)
            moved = re.sub(rf"(?<![\w.])({named})\b", rf"{self.root}\1", rest)
            getattr(self, f"do_{word.lower()}")(moved)

    def do_from(self, rest):
        assert re.match(r"python:3\.\d+\.\d+-slim", rest), "The base must be a pinned slim Python."
        if self.stage:
            self.root.rename(self.scratch / f"stage-{self.stage}")
        self.root.mkdir()
        self.stage, self.directory = rest.split()[-1], self.root
        # pip still needs to know how this machine reaches its packages.
        self.environment = {
            name: value for name, value in os.environ.items() if re.match("(?i)PIP_|SSL_|.*_PROXY$", name)
        }
        self.environment["PATH"] = f"{self.scratch}/base:/usr/bin:/bin"

    def do_workdir(self, rest):
        self.directory /= rest
        self.directory.mkdir(parents=True, exist_ok=True)

    def do_copy(self, rest):
        match rest.split():
            case [".", destination]:
                copy_context(self.directory / destination)
            case [option, source, destination] if option.startswith("--from="):
                stage = self.scratch / f"stage-{option.removeprefix('--from=')}"
                shutil.copytree(stage / Path(source).relative_to(self.root), destination, symlinks=True)
            case _:
                raise NotImplementedError(f"COPY {rest}")

    def do_run(self, rest):
        subprocess.run(["/bin/sh", "-c", rest], check=True, **self.how())

    def do_env(self, rest):
        pairs = (pair.split("=", 1) for pair in shlex.split(rest))
        self.environment |= {name: Template(value).substitute(self.environment) for name, value in pairs}

    def do_user(self, rest):
        self.user, self.group = map(int, rest.split(":"))

    def do_volume(self, rest):
        self.volume = Path(rest)

    def do_expose(self, rest):
        assert rest == self.environment["APPORTION_PORT"]

    def do_healthcheck(self, rest):
        self.health_check = json.loads(rest.split("CMD", 1)[1])

    def do_cmd(self, rest):
        self.command = json.loads(rest)

    def how(self):
        identity = {"user": self.user, "group": self.group, "extra_groups": []}
        return {"cwd": self.directory, "env": self.environment, **identity}

    def is_healthy(self):
        return subprocess.run(self.health_check, capture_output=True, **self.how()).returncode == 0

    def check(self):
        assert self.user, "The service must not run as root."
        port = free_port()
        self.do_env(f"APPORTION_HOST=127.0.0.1 APPORTION_PORT={port} APPORTION_LOG_LEVEL=warning")
        assert not self.is_healthy(), "The health check passes with no service."
        with serving(self.command, port, **self.how()):
            assert self.is_healthy()
            check_mean(fetch(port, "/v1/simulate", SYSTEM), tolerance=0.05)
            saved = json.loads(fetch(port, "/v1/systems", SYSTEM))["id"]
        assert list(self.volume.glob("*.sqlite3")), "The saved systems are not on the volume."
        with serving(self.command, port, **self.how()):
            check_mean(fetch(port, f"/v1/systems/{saved}/routing"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch).chmod(0o755)
        image = Image(Path(scratch))
        image.build()
        image.check()
    print("The Dockerfile's steps give a working service.")
