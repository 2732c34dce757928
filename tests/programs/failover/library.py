"""What the experiments need of a job library."""

from typing import Protocol

from failover.journal import Journal

LIBRARIES = {"celery": "Celery", "rq": "RQ"}


def marker_key(job: str) -> str:
    """The key that is set in the same transaction as the push of a job."""
    return f"pushed:{job}"


class Library(Protocol):
    """A library with its default settings, and one queue in one store."""

    def work(self) -> None:
        """Runs a worker in this process."""

    def enqueue_with_marker(self, journal: Journal, job: str) -> None:
        """Enqueues `jobs.record_run`, and sets the job's marker in the same transaction."""

    def round_trip(self, value: int) -> object:
        """Enqueues `jobs.echo`, and waits for its result."""

    def queue_length(self) -> int: ...

    def popped_among(self, jobs: set[str], unanswered_pops: int) -> int:
        """Of jobs that left the queue and reached no worker, how many a pop accounts for."""


def open_library(name: str, url: str) -> Library:
    # Imported here so that a worker loads only its own library: RQ forks for every job.
    if name == "celery":
        from failover.celery_library import CeleryLibrary

        return CeleryLibrary(url)
    from failover.rq_library import RqLibrary

    return RqLibrary(url)
