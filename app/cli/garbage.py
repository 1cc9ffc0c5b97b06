"""`app.cli.main` turns the garbage collector off while the libraries load."""

import gc


def collect_garbage_again() -> None:
    """From now on, and not among what is already loaded."""
    if not gc.isenabled():
        gc.freeze()
        gc.enable()
