"""Child processes that end with their owner, ports for them, and waiting for them."""

import os
import random
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TypeVar

import redis

T = TypeVar("T")

# Long enough for a busy machine. Only a run that fails waits for this long.
TIMEOUT_SECONDS = 60

_ports_given: set[int] = set()


class Process:
    """A running program, which is killed with its children when `cleanup` closes.

    Its output is appended to `log`, or without a log goes where this process's output does.
    """

    def __init__(
        self,
        cleanup: ExitStack,
        command: Sequence[object],
        log: Path | None = None,
        environment: Mapping[str, str] | None = None,
    ) -> None:
        self.command = command
        self._environment = {**os.environ, **(environment or {})}
        self._output = cleanup.enter_context(log.open("ab")) if log else None
        self.start()
        cleanup.callback(self.kill)

    def start(self) -> None:
        """Runs `command`, again if it has ended."""
        self._child = subprocess.Popen(
            [str(word) for word in self.command],
            stdin=subprocess.DEVNULL,
            stdout=self._output,
            stderr=self._output,
            env=self._environment,
            start_new_session=True,
        )

    def has_exited(self) -> bool:
        if self._child.returncode is not None:
            return True
        # WNOWAIT keeps the pid reserved, so that `kill` cannot hit another program's process group.
        flags = os.WEXITED | os.WNOHANG | os.WNOWAIT
        return os.waitid(os.P_PID, self._child.pid, flags) is not None

    def terminate(self) -> None:
        """Asks the program to stop, with SIGTERM."""
        if not self.has_exited():
            os.kill(self._child.pid, signal.SIGTERM)

    def kill(self) -> int:
        """Sends SIGKILL to whatever is left of the process group, and returns the exit status."""
        if self._child.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(self._child.pid, signal.SIGKILL)
        return self._child.wait()


def interrupt_on_termination() -> None:
    """Makes SIGTERM and SIGHUP act like Ctrl-C, so that child processes are cleaned up."""
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)


def free_port() -> int:
    """Returns an unused loopback port.

    It is below the range that Linux gives to outgoing connections, one of which could otherwise
    take the port while its server is down.
    """
    while True:
        port = random.randrange(10_000, 20_000)
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            if port not in _ports_given:
                _ports_given.add(port)
                return port


def wait_for(what: str, probe: Callable[[], T | None]) -> T:
    """Calls `probe` until it returns a true value, and returns that value."""
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not (found := probe()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {TIMEOUT_SECONDS} s for {what}")
        time.sleep(0.05)
    return found


def info(port: int) -> dict[str, object]:
    """Returns the fields of a local server's INFO, or none while the server is down."""
    try:
        with redis.Redis.from_url(f"redis://127.0.0.1:{port}", socket_timeout=5) as client:
            return dict(client.execute_command("INFO"))
    except redis.RedisError:
        return {}
