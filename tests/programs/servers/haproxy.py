"""HAProxy in front of a cluster's Redis ports, with the settings of docs/proxies.md."""

from contextlib import ExitStack
from pathlib import Path

from servers.processes import Process, free_port, info, wait_for
from servers.ratchet import RatchetCluster

CONFIGURATION = """\
global
    maxconn 400

defaults
    timeout connect 1s
    timeout client 24h
    timeout server 24h
    retry-on conn-failure
    retries 3
    option redispatch 1

listen ratchet-redis
    mode tcp
    bind 127.0.0.1:{port}
    balance source
    option tcpka
    option httpchk /readyz
    default-server check inter 1s fall 2 rise 2
"""


def start_haproxy(cleanup: ExitStack, directory: Path, cluster: RatchetCluster) -> str:
    """Returns a URL that works whichever node is dead."""
    port = free_port()
    servers = "".join(
        f"    server db{number} 127.0.0.1:{node.redis_port} port {node.http_port}\n"
        for number, node in enumerate(cluster.nodes, start=1)
    )
    path = directory / "haproxy.cfg"
    path.write_text(CONFIGURATION.format(port=port) + servers)
    Process(cleanup, ["haproxy", "-db", "-f", path], directory / "haproxy.log")
    wait_for("HAProxy", lambda: info(port))
    return f"redis://127.0.0.1:{port}"
