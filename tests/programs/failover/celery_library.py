"""Celery, with the store as both broker and result backend."""

import os
from typing import Any
from unittest.mock import patch

from celery import Celery
from kombu.transport.redis import Channel
from kombu.utils.json import dumps

from failover import jobs
from failover.journal import Journal
from failover.library import marker_key
from servers.processes import TIMEOUT_SECONDS
from servers.valkey import SERVICE_NAME, connect, is_sentinel_url

QUEUE = "celery"


def _push_with_marker(channel: Any, queue: str, message: dict[str, Any], **_: object) -> None:
    """Stands in for the method with which Celery's transport sends its LPUSH."""
    with channel.conn_or_acquire() as client, client.pipeline() as transaction:
        transaction.lpush(queue, dumps(message))
        transaction.set(marker_key(message["headers"]["id"]), "")
        transaction.execute()


class CeleryLibrary:
    def __init__(self, url: str) -> None:
        self._url = url
        self._app = Celery(broker=url, backend=url)
        if is_sentinel_url(url):
            self._app.conf.broker_transport_options = {"master_name": SERVICE_NAME}
            self._app.conf.result_backend_transport_options = {"master_name": SERVICE_NAME}
        self._record_run = self._app.task(jobs.record_run, shared=False)
        self._echo = self._app.task(jobs.echo, shared=False)

    def work(self) -> None:
        self._app.worker_main(["worker", "--concurrency=1", f"--hostname={os.getpid()}@localhost"])

    def enqueue_with_marker(self, journal: Journal, job: str) -> None:
        with patch.object(Channel, "_put", _push_with_marker):
            self._record_run.apply_async((str(journal.path), job), task_id=job)

    def round_trip(self, value: int) -> object:
        return self._echo.delay(value).get(timeout=TIMEOUT_SECONDS)

    def queue_length(self) -> int:
        with connect(self._url) as client:
            return int(client.execute_command("LLEN", QUEUE))

    def popped_among(self, jobs: set[str], unanswered_pops: int) -> int:
        # BRPOP leaves no trace in the store, but each one takes one job at most.
        return min(len(jobs), unanswered_pops)
