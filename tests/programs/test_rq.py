"""RQ, with the worker and the scheduler of its own command line."""

import sys
from datetime import timedelta
from pathlib import Path

import pytest
from rq import Queue, Retry, Worker
from rq.command import send_stop_job_command
from rq.exceptions import DuplicateJobError
from rq.job import JobStatus

from apps import rq_jobs
from servers.processes import TIMEOUT_SECONDS, wait_for


@pytest.fixture(scope="module", autouse=True)
def worker(url, start, shared_name):
    rq = Path(sys.executable).with_name("rq")
    start(rq, "worker", "--url", url, "--with-scheduler", "--name", shared_name, shared_name)


@pytest.fixture
def queue(client, shared_name):
    return Queue(shared_name, connection=client)


def wait_for_status(job, status):
    wait_for(f"a job to be {status.value}", lambda: job.get_status() == status)


def result_of(job):
    wait_for_status(job, JobStatus.FINISHED)
    return job.return_value(refresh=True)


def test_a_caller_blocks_until_the_result_arrives(queue):
    job = queue.enqueue(rq_jobs.add, 2, 3)
    assert job.latest_result(timeout=TIMEOUT_SECONDS).return_value == 5
    assert job in queue.finished_job_registry


def test_many_jobs_are_enqueued_at_once(queue):
    jobs = queue.enqueue_many([Queue.prepare_data(rq_jobs.add, (n, n)) for n in range(10)])
    assert [result_of(job) for job in jobs] == list(range(0, 20, 2))


def test_a_job_waits_for_its_dependencies(queue):
    held = queue.enqueue_in(timedelta(hours=1), rq_jobs.add, 1, 2)
    other = queue.enqueue(rq_jobs.add, 3, 4)
    dependent = queue.enqueue(rq_jobs.sum_of_dependencies, depends_on=[held, other])
    assert result_of(other) == 7
    assert dependent.get_status() == JobStatus.DEFERRED
    queue.scheduled_job_registry.requeue(held)
    assert result_of(dependent) == 10


def test_a_failure_is_recorded(queue):
    job = queue.enqueue(rq_jobs.divide, 1, 0)
    assert "ZeroDivisionError" in job.latest_result(timeout=TIMEOUT_SECONDS).exc_string
    assert job in queue.failed_job_registry


def test_a_job_is_retried(queue):
    assert result_of(queue.enqueue(rq_jobs.succeed_on_attempt, 3, retry=Retry(max=2))) == 3


def test_the_scheduler_enqueues_only_the_job_that_is_due(queue):
    later = queue.enqueue_in(timedelta(hours=1), rq_jobs.add, 1, 1)
    soon = queue.enqueue_in(timedelta(seconds=1), rq_jobs.add, 2, 2)
    assert result_of(soon) == 4
    assert later in queue.scheduled_job_registry


def test_a_unique_job_is_enqueued_once(queue, name):
    job = queue.enqueue(rq_jobs.add, 1, 1, job_id=name, unique=True)
    with pytest.raises(DuplicateJobError):
        queue.enqueue(rq_jobs.add, 2, 2, job_id=name, unique=True)
    assert result_of(job) == 2


def test_a_command_stops_a_running_job(queue, client):
    job = queue.enqueue(rq_jobs.run_until_stopped)
    wait_for_status(job, JobStatus.STARTED)
    send_stop_job_command(client, job.id)
    wait_for_status(job, JobStatus.STOPPED)
    assert job in queue.failed_job_registry


def test_the_worker_registers_itself_and_counts_its_jobs(queue, shared_name):
    result_of(queue.enqueue(rq_jobs.add, 0, 0))
    [worker] = Worker.all(queue=queue)
    assert worker.name == shared_name
    assert worker.successful_job_count > 0
    # RQ finds its own address with CLIENT INFO.
    assert worker.ip_address != "unknown"
