"""BullMQ's Python package, which does nearly everything in Lua scripts."""

import asyncio
import sys

import pytest
from bullmq import FlowProducer, Job, Queue

from servers.processes import wait_for


@pytest.fixture(scope="module", autouse=True)
def worker(start, shared_name):
    start(sys.executable, "-m", "apps.bullmq_worker", shared_name)


@pytest.fixture
def run():
    """Runs a coroutine to its end, in an event loop that lasts for the test."""
    with asyncio.Runner() as runner:
        yield runner.run


@pytest.fixture
def queue(run, url, shared_name):
    queue = Queue(shared_name, {"connection": url})
    yield queue
    run(queue.close())


@pytest.fixture
def ended(run, queue):
    """Waits for a job to complete or fail, and returns it as it is stored."""

    def wait(job):
        wait_for("a job to end", lambda: run(queue.getJobState(job.id)) in ("completed", "failed"))
        return run(Job.fromId(queue, job.id))

    return wait


def test_a_job_leaves_its_result_progress_and_log(run, queue, ended):
    job = ended(run(queue.add("add", [2, 3])))
    assert (job.returnvalue, job.progress) == (5, 50)
    assert run(queue.getJobLogs(job.id)) == {"logs": ["adding"], "count": 1}


def test_jobs_run_in_the_order_of_their_priority(run, queue, ended):
    run(queue.pause())
    jobs = {n: run(queue.add("position", {}, {"priority": n})) for n in (30, 10, 2_000_000, 20)}
    run(queue.resume())
    assert sorted(jobs, key=lambda n: ended(jobs[n]).returnvalue) == [10, 20, 30, 2_000_000]


def test_a_delayed_job_waits_until_it_is_due_or_promoted(run, queue, ended):
    later = run(queue.add("add", [1, 1], {"delay": 3_600_000}))
    soon = run(queue.add("add", [2, 2], {"delay": 500}))
    assert ended(soon).returnvalue == 4
    assert run(queue.getJobState(later.id)) == "delayed"
    run(later.promote())
    assert ended(later).returnvalue == 2


def test_a_job_is_retried_with_a_backoff(run, queue, ended):
    options = {"attempts": 3, "backoff": {"type": "exponential", "delay": 100}}
    assert ended(run(queue.add("succeed-on-attempt", 3, options))).returnvalue == 3


def test_a_job_fails_when_its_attempts_are_used_up(run, queue, ended):
    job = ended(run(queue.add("succeed-on-attempt", 3, {"attempts": 2})))
    assert run(queue.getJobState(job.id)) == "failed"
    assert "attempt 2 fails" in job.failedReason


def test_a_flow_runs_parents_after_their_children(run, url, queue, ended):
    def node(name, data, *children):
        return {"name": name, "queueName": queue.name, "data": data, "children": list(children)}

    branch = node("sum-of-children", {}, node("add", [1, 2]), node("add", [3, 4]))
    producer = FlowProducer(url)
    tree = run(producer.add(node("sum-of-children", {}, branch, node("add", [5, 6]))))
    run(producer.close())
    assert ended(tree["job"]).returnvalue == 21


def test_a_duplicate_is_dropped(run, queue, name):
    options = {"deduplication": {"id": name}, "delay": 3_600_000}
    first = run(queue.add("add", [1], options))
    assert run(queue.add("add", [2], options)).id == first.id


def test_a_queue_is_counted_and_obliterated(run, url, client, name):
    idle = Queue(name, {"connection": url})
    run(idle.addBulk([{"name": "add", "data": [n]} for n in range(25)]))
    assert run(idle.getJobCounts("waiting", "active")) == {"waiting": 25, "active": 0}
    run(idle.obliterate())
    run(idle.close())
    assert client.keys(f"bull:{name}:*") == []
