"""A Valkey primary with two replicas and three Sentinels, on loopback."""

import os
import re
import subprocess
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

import redis
from redis.sentinel import Sentinel

from servers.processes import Process, free_port, info, wait_for

SERVICE_NAME = "jobs"

# Sentinel's default is to wait 30 s for a silent primary. It cannot be as quick as Ratchet: with
# 500 ms, Sentinels take a new primary for dead before they have connected to it, and fail over
# again and again. That loses hundreds of jobs, and says nothing about a sound set-up.
SENTINEL_CONFIGURATION = """\
bind 127.0.0.1
port {port}
dir "{directory}"
sentinel monitor {service} 127.0.0.1 {primary_port} 2
sentinel down-after-milliseconds {service} 2000
sentinel failover-timeout {service} 5000
"""


def server_name() -> str:
    """Returns the name and version of $VALKEY_SERVER, which may be Redis."""
    banner = subprocess.check_output([os.environ["VALKEY_SERVER"], "--version"], text=True)
    found = re.match(r"(\w+) .*?v=(\S+)", banner)
    return f"{found[1]} {found[2]}" if found else banner.strip()


def is_sentinel_url(url: str) -> bool:
    return url.startswith("sentinel://")


def connect(url: str) -> redis.Redis:
    """Returns a client for a `redis://` URL, or for the primary behind `ValkeyCluster.url`."""
    if not is_sentinel_url(url):
        return redis.Redis.from_url(url)
    addresses = [urlsplit(part) for part in url.split(";")]
    sentinel = Sentinel([(address.hostname, address.port) for address in addresses])
    client: redis.Redis = sentinel.master_for(SERVICE_NAME)
    return client


@dataclass
class Server:
    process: Process
    port: int


class ValkeyCluster:
    """Servers and Sentinels of $VALKEY_SERVER, which are ready for use once constructed."""

    def __init__(self, cleanup: ExitStack, directory: Path) -> None:
        self._directory = directory
        ports = [free_port() for _ in range(3)]
        self._servers = []
        for port in ports:
            (directory / f"valkey-{port}").mkdir()
            command = self._server_command(port, primary_port=ports[0])
            process = Process(cleanup, command, directory / f"valkey-{port}.log")
            self._servers.append(Server(process, port))
        # A Sentinel that starts before the replicas would take another 10 s to find them.
        wait_for("two replicas", self._replicas_are_in_sync)

        self._sentinel_ports = [free_port() for _ in range(3)]
        for port in self._sentinel_ports:
            path = directory / f"sentinel-{port}.conf"
            path.write_text(
                SENTINEL_CONFIGURATION.format(
                    port=port, directory=directory, service=SERVICE_NAME, primary_port=ports[0]
                )
            )
            command = [os.environ["VALKEY_SERVER"], path, "--sentinel"]
            Process(cleanup, command, directory / f"sentinel-{port}.log")
        self.wait_until_whole()

    @property
    def url(self) -> str:
        """The Sentinels' addresses, in Celery's notation."""
        return ";".join(f"sentinel://127.0.0.1:{port}" for port in self._sentinel_ports)

    def wait_until_whole(self) -> None:
        """Waits until both replicas follow the primary, and every Sentinel could promote either."""
        wait_for(
            "two replicas that every Sentinel knows",
            lambda: self._replicas_are_in_sync() and all(map(_sees_all, self._sentinel_ports)),
        )

    def leader(self) -> Server:
        """Returns the live primary that all Sentinels name, and waits for one if there is none."""

        def find() -> Server | None:
            named = {_primary_port(port) for port in self._sentinel_ports}
            live = (server for server in self._servers if not server.process.has_exited())
            return next((server for server in live if named == {server.port}), None)

        return wait_for("a primary", find)

    def restart(self, server: Server) -> None:
        """Starts a dead server as a replica of the primary that the Sentinels name.

        Left to start as a second primary, it would wait 8 s or more for a Sentinel to demote it.
        """
        server.process.command = self._server_command(server.port, self.leader().port)
        server.process.start()

    def failovers(self) -> int:
        """Returns how many times a Sentinel has promoted a replica."""
        logs = self._directory.glob("sentinel-*.log")
        return sum(log.read_text().count("+promoted-slave") for log in logs)

    def _server_command(self, port: int, primary_port: int) -> list[object]:
        role = () if port == primary_port else ("--replicaof", "127.0.0.1", primary_port)
        return [
            *(os.environ["VALKEY_SERVER"], "--bind", "127.0.0.1", "--port", port),
            *("--dir", self._directory / f"valkey-{port}"),
            *("--appendonly", "yes", "--appendfsync", "everysec"),
            *("--repl-diskless-sync-delay", 0),
            *role,
        ]

    def _replicas_are_in_sync(self) -> bool:
        links = [info(server.port).get("master_link_status") for server in self._servers]
        return links.count("up") == 2


def _primary_port(sentinel_port: int) -> int:
    with redis.Redis("127.0.0.1", sentinel_port) as sentinel:
        return int(sentinel.sentinel_master(SERVICE_NAME)["port"])


def _sees_all(sentinel_port: int) -> bool:
    """Whether a Sentinel is in touch with the primary, both replicas and the other Sentinels."""
    if not info(sentinel_port):
        return False
    with redis.Redis("127.0.0.1", sentinel_port) as sentinel:
        known = [
            sentinel.sentinel_master(SERVICE_NAME),
            *sentinel.sentinel_slaves(SERVICE_NAME),
            *sentinel.sentinel_sentinels(SERVICE_NAME),
        ]
    # Anything amiss, such as `s_down` or `failover_in_progress`, would be a further flag.
    # But `master_down` is another Sentinel's view of the old primary, which lingers harmlessly.
    flags = [instance["flags"].replace(",master_down", "") for instance in known]
    return flags == ["master", "slave", "slave", "sentinel", "sentinel"]
