"""Three nodes of Ratchet on loopback."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from servers.processes import Process, free_port, info, wait_for


@dataclass
class Node:
    process: Process
    http_port: int
    redis_port: int

    @property
    def url(self) -> str:
        return f"redis://127.0.0.1:{self.redis_port}"


class RatchetCluster:
    """A cluster of $RATCHET_BINARY, which is ready for use once it is constructed."""

    def __init__(self, cleanup: ExitStack, directory: Path, flags: Sequence[str]) -> None:
        ids = (1, 2, 3)
        peers = ",".join(f"{node_id}=127.0.0.1:{free_port()}" for node_id in ids)
        self.nodes: list[Node] = []
        for node_id in ids:
            http_port, redis_port = free_port(), free_port()
            command = [
                *(os.environ["RATCHET_BINARY"], "serve", "--id", node_id, "--peers", peers),
                *("--data-dir", directory / f"ratchet-{node_id}"),
                *("--listen", f"127.0.0.1:{http_port}"),
                *("--redis-listen", f"127.0.0.1:{redis_port}"),
                *flags,
            ]
            process = Process(cleanup, command, directory / f"ratchet-{node_id}.log")
            self.nodes.append(Node(process, http_port, redis_port))
        self.wait_until_whole()

    def wait_until_whole(self) -> None:
        """Waits until all three nodes are in the active set."""
        wait_for(
            "three active nodes",
            lambda: all(info(node.redis_port).get("active") == 1 for node in self.nodes),
        )

    def leader(self) -> Node:
        """Returns the leader, and waits for an election if there is none."""
        return self._node_in_role("leader")

    def follower(self) -> Node:
        return self._node_in_role("follower")

    def restart(self, node: Node) -> None:
        node.process.start()

    def _node_in_role(self, role: str) -> Node:
        def find() -> Node | None:
            found = (node for node in self.nodes if info(node.redis_port).get("node_role") == role)
            return next(found, None)

        return wait_for(f"a {role}", find)
