"""The jobs that workers run."""

from pathlib import Path

from failover.journal import Event, Journal


def record_run(journal_path: str, job: str) -> None:
    Journal(Path(journal_path)).record(Event.RAN, job)


def echo(value: int) -> int:
    return value
