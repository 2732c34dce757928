"""Celery, with the server as both broker and result store."""

import sys

import pytest
from celery import chord, group
from celery.exceptions import TaskRevokedError

from apps import celery_app
from apps.celery_app import add, divide, succeed_after_retries, total
from servers.processes import TIMEOUT_SECONDS


@pytest.fixture(scope="module", autouse=True)
def app(url, start, shared_name):
    start(sys.executable, "-m", "apps.celery_app", shared_name)
    with celery_app.make_app(url, shared_name) as app:
        # A worker listens for broadcasts before it takes its first task.
        result_of(add.delay(0, 0))
        yield app


@pytest.fixture
def worker_name(shared_name):
    return f"worker@{shared_name}"


def result_of(task):
    return task.get(timeout=TIMEOUT_SECONDS)


def test_a_result_arrives_and_is_stored(app):
    task = add.delay(2, 3)
    assert result_of(task) == 5
    assert app.AsyncResult(task.id).result == 5
    task.forget()
    assert app.AsyncResult(task.id).state == "PENDING"


def test_an_exception_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        result_of(divide.delay(1, 0))


def test_a_chain_passes_results_on():
    assert result_of((add.s(1, 2) | add.s(3) | add.s(4)).delay()) == 10


def test_a_group_gives_its_results_in_order():
    assert result_of(group(add.s(n, n) for n in range(50)).delay()) == list(range(0, 100, 2))


def test_a_chord_waits_for_all_its_tasks():
    assert result_of(chord(add.s(n, 1) for n in range(20))(total.s())) == 210


def test_a_task_is_retried():
    assert result_of(succeed_after_retries.delay(2)) == 2


def test_a_task_with_a_countdown_is_held_and_then_runs(app, worker_name):
    later = add.apply_async((1, 1), countdown=3600)
    assert result_of(add.apply_async((2, 2), countdown=1)) == 4
    held = app.control.inspect([worker_name], timeout=TIMEOUT_SECONDS).scheduled()[worker_name]
    assert [entry["request"]["id"] for entry in held] == [later.id]


def test_inspect_reaches_the_worker(app, worker_name):
    inspect = app.control.inspect([worker_name], timeout=TIMEOUT_SECONDS)
    assert inspect.ping() == {worker_name: {"ok": "pong"}}
    assert "add" in inspect.registered()[worker_name]


def test_a_revoked_task_does_not_run(app, worker_name, name):
    app.control.revoke(name, destination=[worker_name], reply=True, timeout=TIMEOUT_SECONDS)
    with pytest.raises(TaskRevokedError):
        result_of(add.apply_async((1, 1), task_id=name))


def test_a_monitor_receives_the_events_of_a_task(app, name):
    seen = []

    def on_event(event):
        # Any event, such as a heartbeat, shows that the monitor's subscription is in place.
        if not seen:
            seen.append("subscribed")
            add.apply_async((20, 22), task_id=name)
        elif event.get("uuid") == name:
            seen.append(event["type"])
            receiver.should_stop = event["type"] == "task-succeeded"

    with app.connection() as connection:
        receiver = app.events.Receiver(connection, handlers={"*": on_event})
        receiver.capture(timeout=TIMEOUT_SECONDS)
    assert seen == ["subscribed", "task-received", "task-started", "task-succeeded"]
