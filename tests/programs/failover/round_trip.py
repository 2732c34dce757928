"""Times jobs from enqueueing to the result, one job at a time, without faults.

All the stores run at once, each with one worker, and take turns of a few jobs. So a slow spell of
the machine falls on all of them alike. No proxy is in the way: a client and its worker connect to
Valkey's primary, or to one node of Ratchet.
"""

import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from failover.library import Library, open_library
from failover.stores import VALKEY, store_title
from servers.processes import Process
from servers.ratchet import RatchetCluster
from servers.valkey import ValkeyCluster

JOBS_PER_TURN = 20


def run(
    library_name: str, stores: Sequence[str], directory: Path, jobs: int
) -> dict[tuple[str, str], list[float]]:
    """Returns each job's time in milliseconds, by the store's title and the role of the node."""
    with ExitStack() as cleanup:
        libraries = {}
        for store in stores:
            store_directory = directory / store
            store_directory.mkdir()
            for role, url in _start_store(cleanup, store_directory, store).items():
                command = [sys.executable, "-m", "failover.worker", library_name, url]
                Process(cleanup, command, store_directory / f"worker-{role}.log")
                libraries[store_title(store), role] = open_library(library_name, url)

        # The first turn is not counted: it waits for the workers to start.
        for library in libraries.values():
            _time_jobs(library, JOBS_PER_TURN)
        times_ms: dict[tuple[str, str], list[float]] = {target: [] for target in libraries}
        for done in range(0, jobs, JOBS_PER_TURN):
            for target, library in libraries.items():
                times_ms[target] += _time_jobs(library, min(JOBS_PER_TURN, jobs - done))
        return times_ms


def _start_store(cleanup: ExitStack, directory: Path, store: str) -> dict[str, str]:
    """Returns the URLs to measure, by the role of the node that they reach."""
    if store == VALKEY:
        return {"primary": ValkeyCluster(cleanup, directory).url}
    cluster = RatchetCluster(cleanup, directory, ["--redis-replies", store])
    # In different databases, so that neither worker takes the other's jobs.
    return {"leader": f"{cluster.leader().url}/0", "follower": f"{cluster.follower().url}/1"}


def _time_jobs(library: Library, count: int) -> list[float]:
    times_ms = []
    for value in range(count):
        started_at = time.perf_counter()
        result = library.round_trip(value)
        times_ms.append((time.perf_counter() - started_at) * 1000)
        if result != value:
            raise RuntimeError(f"a job that should have returned {value} returned {result!r}")
    return times_ms
