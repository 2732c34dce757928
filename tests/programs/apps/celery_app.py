"""Celery tasks. `python -m apps.celery_app QUEUE` runs a worker named `worker@QUEUE`."""

import os
import sys
from typing import Any

from celery import Celery, shared_task


def make_app(url: str, queue: str) -> Celery:
    app = Celery(broker=url, backend=url)
    app.conf.task_default_queue = queue
    return app


@shared_task(name="add")
def add(left: int, right: int) -> int:
    return left + right


@shared_task(name="total")
def total(numbers: list[int]) -> int:
    return sum(numbers)


@shared_task(name="divide")
def divide(dividend: int, divisor: int) -> float:
    return dividend / divisor


@shared_task(name="succeed_after_retries", bind=True)
def succeed_after_retries(task: Any, retries: int) -> int:
    if task.request.retries < retries:
        raise task.retry(countdown=0.1)
    return int(task.request.retries)


if __name__ == "__main__":
    queue = sys.argv[1]
    make_app(os.environ["REDIS_URL"], queue).worker_main(
        ["worker", "--concurrency=2", "--task-events", f"--hostname=worker@{queue}"]
    )
