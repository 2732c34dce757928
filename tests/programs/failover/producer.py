"""The producer process: `python -m failover.producer LIBRARY URL JOURNAL JOBS_PER_SECOND`.

It enqueues one job at a time until SIGTERM. If enqueueing raises, it goes on to the next job.
"""

import signal
import sys
import threading
import time
from pathlib import Path

from failover.journal import Event, Journal, job_id
from failover.library import Library, open_library


def produce(library: Library, journal: Journal, jobs_per_second: float) -> None:
    stopping = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stopping.set())
    number = 0
    while not stopping.is_set():
        number += 1
        job = job_id(number)
        next_at = time.monotonic() + 1 / jobs_per_second
        try:
            library.enqueue_with_marker(journal, job)
        except Exception as error:
            journal.record(Event.RAISED, job)
            print(f"{job}: {error!r}", flush=True)
        else:
            journal.record(Event.ACCEPTED, job)
        time.sleep(max(0, next_at - time.monotonic()))


if __name__ == "__main__":
    library_name, url, journal_path, rate = sys.argv[1:]
    produce(open_library(library_name, url), Journal(Path(journal_path)), float(rate))
