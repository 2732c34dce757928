"""RQ, with its ordinary worker, which forks for every job."""

from typing import Any

from rq import Queue, Worker

from failover import jobs
from failover.journal import Journal
from failover.library import marker_key
from servers.processes import TIMEOUT_SECONDS
from servers.valkey import connect


class _QueueWithMarkers(Queue):
    def push_job_id(self, job_id: str, pipeline: Any = None, at_front: bool = False) -> None:
        super().push_job_id(job_id, pipeline, at_front)
        pipeline.set(marker_key(job_id), "")


class RqLibrary:
    def __init__(self, url: str) -> None:
        self._client = connect(url)
        self._queue = Queue(connection=self._client)
        self._queue_with_markers = _QueueWithMarkers(connection=self._client)

    def work(self) -> None:
        Worker([self._queue], connection=self._client).work(logging_level="WARNING")

    def enqueue_with_marker(self, journal: Journal, job: str) -> None:
        self._queue_with_markers.enqueue(jobs.record_run, str(journal.path), job, job_id=job)

    def round_trip(self, value: int) -> object:
        result = self._queue.enqueue(jobs.echo, value).latest_result(timeout=TIMEOUT_SECONDS)
        return result.return_value if result else None

    def queue_length(self) -> int:
        return len(self._queue)

    def popped_among(self, jobs: set[str], unanswered_pops: int) -> int:
        # BLMOVE puts a job in the intermediate queue. If it stays there, RQ later calls it failed.
        moved = self._queue.intermediate_queue.get_job_ids()
        failed = self._queue.failed_job_registry.get_job_ids()
        return len(jobs & {*moved, *failed})
