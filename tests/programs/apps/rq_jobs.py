"""Jobs for `rq worker`."""

import time

from rq import get_current_job


def add(left: int, right: int) -> int:
    return left + right


def divide(dividend: int, divisor: int) -> float:
    return dividend / divisor


def sum_of_dependencies() -> int:
    job = get_current_job()
    assert job
    return sum(dependency.return_value() or 0 for dependency in job.fetch_dependencies())


def succeed_on_attempt(wanted: int) -> int:
    job = get_current_job()
    assert job
    attempt: int = job.meta.get("attempts", 0) + 1
    job.meta["attempts"] = attempt
    job.save_meta()
    if attempt < wanted:
        raise RuntimeError(f"attempt {attempt} fails on purpose")
    return attempt


def run_until_stopped() -> None:
    time.sleep(60)
