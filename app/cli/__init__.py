"""The `apportion` command."""

import gc
import io
import os
import sys

INTERRUPTED = 130


def main() -> None:
    """Run the command in `sys.argv`, and exit with its status."""
    # NumPy reads these as it loads. Most matrices here are small, and more threads only wait on each other.
    threads = os.environ.get("APPORTION_BLAS_THREADS") or "1"
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(name, threads)
    if sys.argv[1:2] != ["serve"]:
        # Looking for its plugins reads the metadata of every installed package.
        os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")

    # The libraries' objects last to the end, so looking for garbage among them only slows the start.
    # A command collects again once it is loaded.
    gc.disable()
    try:
        from app.cli.commands import command_line
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    try:
        command_line(prog_name="apportion")
    finally:
        gc.freeze()  # Nor is there any point in collecting as the process ends.
