"""A file in which the producer, the workers and the jobs record events outside the store."""

import re
from collections import Counter, defaultdict
from enum import Enum
from pathlib import Path

# A whole quoted string, so that no part of a path or a host name can match.
QUOTED_JOB_ID = re.compile(r"""["'](job-\d+)["']""")


def job_id(number: int) -> str:
    return f"job-{number}"


class Event(Enum):
    ACCEPTED = "accepted"  # Enqueueing a job returned.
    RAISED = "raised"  # Enqueueing a job raised an exception.
    POP_SENT = "pop-sent"  # A worker asked the store for a job.
    POP_ANSWERED = "pop-answered"  # The reply arrived, with a job or with none.
    RAN = "ran"  # The body of a job ran.


# For each kind of event, how often it happened to each job. Events without a job are under "".
History = defaultdict[Event, Counter[str]]


class Journal:
    def __init__(self, path: Path) -> None:
        self.path = path

    def record(self, event: Event, job: str = "") -> None:
        # One unbuffered append: lines of different processes do not mix, and outlive a SIGKILL.
        with self.path.open("ab", buffering=0) as file:
            file.write(f"{event.value} {job}\n".encode())

    def read(self) -> History:
        history: History = defaultdict(Counter)
        # Whatever follows the last newline is still being written.
        for line in self.path.read_text().split("\n")[:-1]:
            event, job = line.split(" ")
            history[Event(event)][job] += 1
        return history
