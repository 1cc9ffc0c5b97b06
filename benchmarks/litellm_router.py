"""Runs an exported LiteLLM file in the real Router, offline, against servers on loopback.

LiteLLM is no dependency of the project. Install it in an environment of its own, and name that one's Python:

    python -m benchmarks.litellm_router ENVIRONMENT/bin/python
"""

import json
import os
import subprocess
import sys
from collections import Counter

from app.balancers.exporting import configuration
from app.balancers.rounding.choice import Rounded
from solver.system import Node, System
from tests.app.balancers.backends import serving

# Each line is a file to load or a number of calls to make; it prints who answered them.
CLIENT = """
import asyncio, json, sys

def keep_to_loopback(event, arguments):
    place = {"socket.connect": arguments[1:2], "socket.getaddrinfo": [arguments]}.get(event)
    if place and place[0][0] not in ("127.0.0.1", b"127.0.0.1"):
        print("Refused a connection to", place[0][0], file=sys.stderr)
        raise OSError("Only loopback may be reached.")

sys.addaudithook(keep_to_loopback)
import litellm, yaml
litellm.suppress_debug_info = True

async def answer(router):
    try:
        reply = await router.acompletion("apportion", [{"role": "user", "content": "?"}])
    except Exception:
        return "failed"
    return reply.choices[0].message.content

async def main():
    for order in map(json.loads, sys.stdin):
        if isinstance(order, str):
            file = yaml.safe_load(order)
            router = litellm.Router(model_list=file["model_list"], **file["router_settings"])
        else:
            print(json.dumps([await answer(router) for _ in range(order)]), flush=True)

asyncio.run(main())
"""
ENVIRONMENT = {
    "LITELLM_OFFLINE_MODE": "true",
    "LITELLM_LOCAL_MODEL_COST_MAP": "True",
    "OPENAI_API_KEY": "none",
    "PATH": os.defpath,
}
CALLS = 400


def completion(content: str) -> bytes:
    choice = {"index": 0, "finish_reason": "stop", "message": {"role": "assistant", "content": content}}
    return json.dumps({"id": "1", "object": "chat.completion", "model": "wren", "choices": [choice]}).encode()


def main(python: str) -> None:
    with (
        serving(3) as backends,
        subprocess.Popen(
            [python, "-c", CLIENT], env=ENVIRONMENT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        ) as client,
    ):

        def load(weights: list[int], rate: float) -> None:
            nodes = []
            for backend in backends:
                backend.mode, backend.body = "up", completion(name := f"gpu{backend.index}")
                address = f"http://127.0.0.1:{backend.port}/v1"
                nodes.append(Node(name, 100, 1e-5, 1e-3, address=address, model="wren", max_rate=100))
            written = configuration(
                System.pool(rate, nodes),
                Rounded([weights], None),
                format="litellm",
                name=None,
                health_path=None,
                warnings=[],
            )
            print(json.dumps(written.text), file=client.stdin)

        def ask(state: str, calls: int) -> Counter[str]:
            before = [backend.jobs for backend in backends]
            print(calls, file=client.stdin, flush=True)
            answers = Counter(json.loads(client.stdout.readline()))
            tries = [backend.jobs - each for backend, each in zip(backends, before, strict=True)]
            print(f"{state}: answered by {dict(sorted(answers.items()))}; tries at each {tries}", flush=True)
            return answers

        load([3, 1, 0], rate=1)
        usual = ask("All up, at 3 to 1 with a standby", CALLS)
        backends[0].mode = "503"
        one_down = ask("The first answers 503", CALLS // 4)
        backends[1].mode = "503"
        two_down = ask("The second too", CALLS // 4)
        load([1_000_000, 6, 5], rate=50)
        backends[0].mode = "503"
        heaviest_down = ask("At 1,000,000 to 6 to 5, the first answers 503", CALLS // 4)
    splits = abs(usual["gpu0"] / CALLS - 0.75) < 0.08 and usual.keys() == {"gpu0", "gpu1"}
    answered = [each.keys() for each in (one_down, two_down, heaviest_down)]
    if not (splits and answered == [{"gpu1"}, {"gpu2"}, {"gpu1", "gpu2"}]):
        sys.exit("The Router did not do what the export states.")


if __name__ == "__main__":
    if sys.argv[1:]:
        main(sys.argv[1])
    else:
        print("Not run: name the Python of an environment that has LiteLLM.")
