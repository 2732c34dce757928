"""Runs one library on one store while the store's leader is killed again and again.

Both stores get the same faults. The leader or primary gets SIGKILL. It is restarted after two
seconds, or once another node has taken over if that is later. The next kill comes one to two
seconds after it has rejoined, so two nodes are never down at once.
"""

import random
import sys
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, TypeVar

from failover.journal import Event, Journal
from failover.library import Library, marker_key, open_library
from failover.stores import VALKEY
from failover.supervisor import Supervisor
from failover.tally import Tally, tally
from servers.haproxy import start_haproxy
from servers.processes import TIMEOUT_SECONDS, Process, wait_for
from servers.ratchet import RatchetCluster
from servers.valkey import ValkeyCluster, connect

WORKERS = 2
DOWN_SECONDS = 2
# With the queue empty, workers count as idle once no job has run for this long.
IDLE_SECONDS = 4


class Member(Protocol):
    process: Process


M = TypeVar("M", bound=Member)


class Cluster(Protocol[M]):
    def leader(self) -> M: ...

    def restart(self, member: M, /) -> None: ...

    def wait_until_whole(self) -> None: ...


@dataclass
class Outcome:
    jobs: Tally
    worker_exits: int


def run(
    library_name: str, store: str, directory: Path, kills: int, jobs_per_second: int
) -> Outcome:
    with ExitStack() as cleanup:
        cluster, url = _start_store(cleanup, directory, store)
        journal = Journal(directory / "journal")
        journal.path.touch()

        def start(module: str, log_name: str, *arguments: object) -> Process:
            command = [sys.executable, "-m", module, library_name, url, journal.path, *arguments]
            return Process(cleanup, command, directory / f"{log_name}.log")

        supervisors = [
            Supervisor(cleanup, start("failover.worker", f"worker-{number}"))
            for number in range(WORKERS)
        ]
        wait_for("a worker", lambda: journal.read()[Event.POP_SENT])
        producer = start("failover.producer", "producer", jobs_per_second)

        for _ in range(kills):
            _let_jobs_run(journal)
            _kill_leader(cluster)
        _let_jobs_run(journal)

        producer.terminate()
        wait_for("the producer to stop", producer.has_exited)
        library = open_library(library_name, url)
        _wait_until_drained(library, journal)
        if isinstance(cluster, ValkeyCluster) and (failovers := cluster.failovers()) > kills:
            raise RuntimeError(
                f"Sentinel failed over {failovers} times for {kills} kills, so the stores did not"
                " get the same faults; the machine may be too busy"
            )
        with connect(url) as client:
            jobs = tally(
                journal.read(),
                has_marker=lambda job: client.exists(marker_key(job)) == 1,
                popped_among=library.popped_among,
            )
        return Outcome(jobs, sum(supervisor.exits for supervisor in supervisors))


def _start_store(cleanup: ExitStack, directory: Path, store: str) -> tuple[Cluster[Any], str]:
    """Returns the cluster, and a URL for clients that survives the death of any node."""
    if store == VALKEY:
        valkey = ValkeyCluster(cleanup, directory)
        return valkey, valkey.url
    ratchet = RatchetCluster(cleanup, directory, ["--redis-replies", store])
    return ratchet, start_haproxy(cleanup, directory, ratchet)


def _let_jobs_run(journal: Journal) -> None:
    """Waits until jobs are being accepted and run, so that the next kill has work to disturb."""
    # At random, so that kills do not keep step with the timers of a store or a library.
    kill_at = time.monotonic() + random.uniform(1, 2)
    before = journal.read()

    def is_busy() -> bool:
        now = journal.read()
        return all(now[event] != before[event] for event in (Event.ACCEPTED, Event.RAN))

    wait_for("jobs to be accepted and run", is_busy)
    time.sleep(max(0, kill_at - time.monotonic()))


def _kill_leader(cluster: Cluster[M]) -> None:
    victim = cluster.leader()
    victim.process.kill()
    time.sleep(DOWN_SECONDS)
    # Waits for a successor.
    cluster.leader()
    cluster.restart(victim)
    cluster.wait_until_whole()


def _wait_until_drained(library: Library, journal: Journal) -> None:
    runs, last_run_at = 0, time.monotonic()
    while True:
        time.sleep(0.5)
        if (runs_now := journal.read()[Event.RAN].total()) > runs:
            runs, last_run_at = runs_now, time.monotonic()
        idle_seconds = time.monotonic() - last_run_at
        if idle_seconds > IDLE_SECONDS and library.queue_length() == 0:
            return
        if idle_seconds > TIMEOUT_SECONDS:
            raise TimeoutError(f"the workers have left {library.queue_length()} jobs in the queue")
