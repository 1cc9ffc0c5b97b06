"""How a process that the server started ends with it, even if the server is killed."""

import os
import shutil
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

import psutil

CHECK_INTERVAL_SECONDS = 0.5


def end_with(server_id: int, uploads: str | None = None) -> Callable[[], NoReturn]:
    """Watches from a thread, since a busy process is not reading its pipe.

    The server is watched by its id, not as the parent: on Windows an orphan keeps its parent's id, and a
    virtual environment's launcher stands between the two.

    Args:
        server_id: The server's process id.
        uploads: A folder that a killed server leaves behind, and that is then removed.

    Returns:
        What to call if the server's end is noticed first in some other way.
    """

    def leave() -> NoReturn:
        if uploads:
            shutil.rmtree(uploads, ignore_errors=True)
        os._exit(0)

    def watch(server: psutil.Process) -> None:
        with suppress(psutil.NoSuchProcess):
            while server.is_running() and server.status() != psutil.STATUS_ZOMBIE:
                time.sleep(CHECK_INTERVAL_SECONDS)
        leave()

    # If the server cannot be found, it has gone before giving any work, or there is no /proc to look in.
    with suppress(psutil.Error):
        threading.Thread(target=watch, args=(psutil.Process(server_id),), daemon=True).start()
    return leave
