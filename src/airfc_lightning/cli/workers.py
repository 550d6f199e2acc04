"""Keeps worker processes from outliving their command."""

import multiprocessing
import os
import threading
import time
from functools import cache


@cache
def exit_with_parent() -> None:
    """In a worker, end the process once the command is gone.

    After a SIGKILL the workers would go on writing into folders that a new command has taken over.
    """
    if multiprocessing.parent_process() is None:
        return
    parent = os.getppid()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
