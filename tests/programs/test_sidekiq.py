"""Debian's Sidekiq."""

import json
import os
import subprocess
from pathlib import Path

import pytest

from servers.processes import TIMEOUT_SECONDS, wait_for

JOBS = Path(__file__).parent / "apps" / "sidekiq_jobs.rb"


@pytest.fixture(scope="module", autouse=True)
def worker(start, shared_name):
    start("env", f"QUEUE={shared_name}", "sidekiq", "-r", JOBS, "-q", shared_name, "-c", 2)


@pytest.fixture
def ruby(url, shared_name):
    """Evaluates a Ruby expression in a client of Sidekiq, and returns its value."""

    def evaluate(expression):
        command = ["ruby", "-r", JOBS, "-e", f"puts JSON.generate(({expression}))"]
        environment = {**os.environ, "REDIS_URL": url, "QUEUE": shared_name}
        return json.loads(subprocess.check_output(command, env=environment))

    return evaluate


@pytest.fixture
def next_result(client, name):
    return lambda: int(client.blpop(name, TIMEOUT_SECONDS)[1])


def test_a_job_runs(ruby, name, next_result):
    ruby(f"Add.perform_async('{name}', 2, 3)")
    assert next_result() == 5


def test_many_jobs_are_pushed_at_once(ruby, name, next_result):
    ruby(f"Add.perform_bulk((0...50).map {{ |n| ['{name}', n, n] }})")
    assert sorted(next_result() for _ in range(50)) == list(range(0, 100, 2))


def test_only_the_scheduled_job_that_is_due_runs(ruby, name, next_result):
    later = ruby(f"Add.perform_in(3600, '{name}', 1, 1)")
    ruby(f"Add.perform_in(1, '{name}', 2, 2)")
    assert next_result() == 4
    assert ruby(f"Sidekiq::ScheduledSet.new.find_job('{later}').args") == [name, 1, 1]


def test_a_job_is_retried(ruby, name, next_result):
    ruby(f"SucceedOnSecondAttempt.perform_async('{name}')")
    assert next_result() == 2


def test_a_job_without_retries_goes_to_the_dead_set(ruby):
    job = ruby("AlwaysFail.perform_async")
    query = f"Sidekiq::DeadSet.new.find_job('{job}')&.item"
    assert wait_for("the job to die", lambda: ruby(query))["error_message"] == "fails on purpose"


def test_the_statistics_show_the_worker_and_its_jobs(ruby, name, shared_name):
    processed = "Sidekiq::Stats.new.processed"
    before = ruby(processed)
    ruby(f"Add.perform_async('{name}', 0, 0)")
    # A worker reports its counts with its heartbeat, every 5 s.
    wait_for("the job to be counted", lambda: ruby(processed) > before)
    assert [shared_name] in ruby("Sidekiq::ProcessSet.new.map { |process| process['queues'] }")
    assert ruby("Sidekiq::Stats.new.queues")[shared_name] == 0


def test_the_server_reports_that_it_evicts_nothing(ruby):
    # Otherwise Sidekiq and BullMQ warn at every start that jobs may vanish.
    assert ruby("Sidekiq.redis_info['maxmemory_policy']") == "noeviction"
