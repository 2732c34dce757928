"""Restarts workers that exit, as systemd or a container runtime would."""

import threading
from contextlib import ExitStack

from servers.processes import Process

RESTART_DELAY_SECONDS = 1


class Supervisor:
    """Keeps one process running until `cleanup` closes, and counts its exits."""

    def __init__(self, cleanup: ExitStack, process: Process) -> None:
        self.exits = 0
        self._process = process
        self._stopping = threading.Event()
        thread = threading.Thread(target=self._watch, daemon=True)
        thread.start()
        cleanup.callback(thread.join)
        cleanup.callback(self._stopping.set)

    def _watch(self) -> None:
        while not self._stopping.wait(0.1):
            if self._process.has_exited():
                self.exits += 1
                # Its children may still be there.
                self._process.kill()
                if not self._stopping.wait(RESTART_DELAY_SECONDS):
                    self._process.start()
