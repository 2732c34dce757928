"""A worker process: `python -m failover.worker LIBRARY URL [JOURNAL]`."""

import sys
from pathlib import Path
from typing import Any
from unittest.mock import patch

from redis import Redis
from redis.connection import AbstractConnection

from failover.journal import QUOTED_JOB_ID, Event, Journal
from failover.library import open_library

# Celery takes jobs with the first, and RQ with the second.
POP_COMMANDS = ("BRPOP", "BLMOVE")


def record_pops(journal: Journal) -> None:
    """Makes redis-py record each pop that it sends, and each reply before the library sees it."""
    send_command = AbstractConnection.send_command
    parse_response = Redis.parse_response

    def send(connection: AbstractConnection, *words: Any, **options: Any) -> None:
        send_command(connection, *words, **options)
        if words[0] in POP_COMMANDS:
            journal.record(Event.POP_SENT)

    def parse(client: Redis, connection: Any, command: str, **options: Any) -> Any:
        reply = parse_response(client, connection, command, **options)
        if command in POP_COMMANDS:
            job = QUOTED_JOB_ID.search(repr(reply))
            journal.record(Event.POP_ANSWERED, job[1] if job else "")
        return reply

    patch.object(AbstractConnection, "send_command", send).start()
    patch.object(Redis, "parse_response", parse).start()


if __name__ == "__main__":
    library_name, url, *journal_path = sys.argv[1:]
    if journal_path:
        record_pops(Journal(Path(journal_path[0])))
    open_library(library_name, url).work()
