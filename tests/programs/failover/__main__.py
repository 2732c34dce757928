"""Runs Celery and RQ on Ratchet and on Valkey with Sentinel, and prints a Markdown table."""

import argparse
import math
import shutil
import statistics
import sys
import tempfile
from pathlib import Path

from failover import kills, round_trip
from failover.library import LIBRARIES
from failover.stores import STORES, store_title
from servers.processes import interrupt_on_termination

# Rates that the workers keep up with on two cores. RQ's are slower, since they fork for every job.
JOBS_PER_SECOND = {"celery": 100, "rq": 20}


def positive(text: str) -> int:
    if (number := int(text)) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return number


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/job-failover", description=__doc__)
    add = parser.add_argument
    add(
        "mode",
        nargs="?",
        choices=("kills", "round-trip"),
        default="kills",
        help="count the jobs that kills of the leader affect (the default), or time jobs",
    )
    add("--library", action="append", choices=LIBRARIES, help="run only this one; can be repeated")
    add(
        "--store",
        action="append",
        choices=STORES,
        help="run only Valkey, or Ratchet with this --redis-replies; can be repeated",
    )
    add("--kills", type=positive, default=5, help="kills for each row (%(default)s)")
    rates = ", ".join(f"{rate} for {name}" for name, rate in JOBS_PER_SECOND.items())
    add("--rate", type=positive, help=f"jobs a second during the kills ({rates})")
    add("--jobs", type=positive, default=300, help="round trips for each row (%(default)s)")
    add("--keep", action="store_true", help="keep the logs and the data, as after a failure")
    options = parser.parse_args()
    options.libraries = [name for name in LIBRARIES if name in (options.library or LIBRARIES)]
    options.stores = [name for name in STORES if name in (options.store or STORES)]
    return options


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(names: list[str], figures: list[str]) -> None:
    print_row(*names, *figures)
    print("|" + "---|" * len(names) + "---:|" * len(figures), flush=True)


def report_kills(options: argparse.Namespace, scratch: Path) -> int:
    """Prints the table, and returns how many accepted jobs the store lost under `durable`."""
    print_header(
        ["Library", "Store"],
        [
            *("Kills", "Accepted", "Never run"),
            *("Lost by the store", "Popped, no reply", "Received, not run"),
            *("Run twice", "Enqueues that raised", "Worker exits"),
        ],
    )
    lost_under_durable = 0
    for library in options.libraries:
        for store in options.stores:
            directory = scratch / f"{library}-{store}"
            directory.mkdir()
            rate = options.rate or JOBS_PER_SECOND[library]
            outcome = kills.run(library, store, directory, options.kills, rate)
            jobs = outcome.jobs
            print_row(
                *(LIBRARIES[library], store_title(store)),
                *(options.kills, jobs.accepted, jobs.never_run),
                *(jobs.lost_by_store, jobs.popped_without_reply, jobs.received_not_run),
                *(jobs.run_twice, jobs.raised, outcome.worker_exits),
            )
            if store == "durable":
                lost_under_durable += jobs.lost_by_store
    return lost_under_durable


def report_round_trips(options: argparse.Namespace, scratch: Path) -> None:
    print_header(["Library", "Store", "Through the"], ["Jobs", "Median, ms", "p99, ms"])
    for library in options.libraries:
        directory = scratch / library
        directory.mkdir()
        measured = round_trip.run(library, options.stores, directory, options.jobs)
        for target, times_ms in measured.items():
            median = statistics.median(times_ms)
            p99 = sorted(times_ms)[math.ceil(0.99 * len(times_ms)) - 1]
            print_row(LIBRARIES[library], *target, len(times_ms), f"{median:.2f}", f"{p99:.2f}")


def main() -> None:
    options = parse_options()
    interrupt_on_termination()
    scratch = Path(tempfile.mkdtemp(prefix="job-failover-"))
    keep = True
    try:
        if options.mode == "round-trip":
            report_round_trips(options, scratch)
        elif lost := report_kills(options, scratch):
            sys.exit(f"job-failover: under `durable`, the store lost {lost} of the accepted jobs")
        keep = options.keep
    except KeyboardInterrupt:
        keep = options.keep
        sys.exit(130)
    finally:
        if keep:
            print(f"job-failover: the logs and the data are in {scratch}", file=sys.stderr)
        else:
            shutil.rmtree(scratch)


if __name__ == "__main__":
    main()
