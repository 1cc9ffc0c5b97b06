"""Runs an exported LiteLLM file in the real Router, offline, against servers on loopback.

LiteLLM is no dependency of the project. Install it in an environment of its own, and name that one's Python:

    python -m benchmarks.litellm_router /tmp/litellm/bin/python
"""

import json
import os
import subprocess
import sys
from collections import Counter

from app.export import export
from solver.evaluation import evaluate
from solver.system import Node, System
from tests.app.balancers.backends import serving

# Reads the file and then a number of calls on each line, and prints who answered them.
CLIENT = """
import asyncio, json, sys, litellm, yaml
litellm.suppress_debug_info = True

async def main():
    file = yaml.safe_load(json.loads(input()))
    router = litellm.Router(model_list=file["model_list"], **file["router_settings"])
    for calls in sys.stdin:
        answers = []
        for _ in range(int(calls)):
            try:
                answer = await router.acompletion("apportion", [{"role": "user", "content": "?"}])
                answers.append(answer.choices[0].message.content)
            except Exception:
                answers.append("failed")
        print(json.dumps(answers), flush=True)

asyncio.run(main())
"""
WEIGHTS = (3, 1, 0)
CALLS = 400


def completion(content: str) -> bytes:
    choice = {"index": 0, "finish_reason": "stop", "message": {"role": "assistant", "content": content}}
    return json.dumps({"id": "1", "object": "chat.completion", "model": "wren", "choices": [choice]}).encode()


def main(python: str) -> None:
    environment = {"LITELLM_LOCAL_MODEL_COST_MAP": "True", "OPENAI_API_KEY": "none", "PATH": os.defpath}
    with (
        serving(len(WEIGHTS)) as backends,
        subprocess.Popen(
            [python, "-c", CLIENT], env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        ) as client,
    ):
        nodes = []
        for backend, weight in zip(backends, WEIGHTS, strict=True):
            backend.body = completion(name := f"gpu{backend.index}")
            address = f"http://127.0.0.1:{backend.port}/v1"
            nodes.append(Node(name, 10, 1e-5, 1e-3, weight, address=address, model="wren", max_rate=100))
        system = System.pool(1, nodes)
        print(json.dumps(export(system, evaluate(system), format="litellm").text), file=client.stdin)

        def ask(state: str, calls: int) -> Counter[str]:
            before = [backend.jobs for backend in backends]
            print(calls, file=client.stdin, flush=True)
            answers = Counter(json.loads(client.stdout.readline()))
            tries = [backend.jobs - each for backend, each in zip(backends, before, strict=True)]
            print(f"{state}: answered by {dict(sorted(answers.items()))}; tries at each {tries}")
            return answers

        usual = ask("All up, at 3 to 1 with a standby", CALLS)
        backends[0].mode = "503"
        one_down = ask("The first answers 503", CALLS // 4)
        backends[1].mode = "503"
        two_down = ask("The second too", CALLS // 4)
    splits = abs(usual["gpu0"] / CALLS - 0.75) < 0.08 and usual.keys() == {"gpu0", "gpu1"}
    if not (splits and one_down.keys() == {"gpu1"} and two_down.keys() == {"gpu2"}):
        sys.exit("The Router did not do what the export states.")


if __name__ == "__main__":
    main(sys.argv[1])
