"""How long a command takes from start to end, beside release 0.1.0."""

import sys

from benchmarks.trees import compared, unpacked

RELEASE = "192cada"
# Each command, and the most that it may take as a share of the release's time.
COMMANDS = {"--help": 0.25, "optimise examples/gateway.json": 0.5}


def main():
    print("| Command | Released | Now | Ratio | At most |\n|---|---|---|---|---|")
    met = True
    with unpacked(RELEASE) as released:
        for command, most in COMMANDS.items():
            then, now, ratio = compared(released, command, most)
            print(f"| `apportion {command}` | {then:.3f} s | {now:.3f} s | {ratio:.2f} | {most} |")
            met &= ratio <= most
    return met


if __name__ == "__main__":
    sys.exit(not main())
