"""Counts what became of the jobs, from the journal and from what is left in the store.

A job is *accepted* if enqueueing it returned. Once the queue is empty and the workers are idle, an
accepted job that never ran is put in one of three classes, by two pieces of evidence:

- Its *marker* is a key that the producer sets in the same MULTI as the push, so the store keeps
  both or neither. It is a plain SET, which makes the reply wait no longer than the push does.
- Workers record every pop that they send, and every reply to one before the library handles it.

| Class | Evidence |
|---|---|
| lost by the store | The marker is gone. Or nothing below explains why the job left the queue. |
| received, not run | The marker is there, and a worker got the job in a reply. |
| popped, no reply | The marker is there, no worker got the job, and a pop accounts for it. |

For RQ, a pop accounts for a job that is in the list to which BLMOVE moves jobs, or that RQ has
since moved from there to its failed jobs. Celery's BRPOP leaves no trace, so each pop that was
sent and never answered accounts for one job.

Both libraries might come back to some of these jobs after the experiment has ended. Celery delivers
a job again after an hour if the worker had noted it as unacknowledged. RQ marks a stranded job as
failed, and runs it again only if it was enqueued with retries.

*Run twice* counts every job that ran more than once, whether or not it was accepted.
"""

from collections.abc import Callable
from dataclasses import dataclass

from failover.journal import Event, History


@dataclass
class Tally:
    accepted: int
    raised: int
    run_twice: int
    never_run: int
    lost_by_store: int
    popped_without_reply: int
    received_not_run: int


def tally(
    history: History,
    has_marker: Callable[[str], bool],
    popped_among: Callable[[set[str], int], int],
) -> Tally:
    """`popped_among` is the method of that name in `Library`."""
    never_run = history[Event.ACCEPTED].keys() - history[Event.RAN].keys()
    stored = set(filter(has_marker, never_run))
    received = stored & history[Event.POP_ANSWERED].keys()
    unanswered_pops = history[Event.POP_SENT].total() - history[Event.POP_ANSWERED].total()
    popped = popped_among(stored - received, unanswered_pops)
    return Tally(
        accepted=len(history[Event.ACCEPTED]),
        raised=len(history[Event.RAISED]),
        run_twice=sum(runs > 1 for runs in history[Event.RAN].values()),
        never_run=len(never_run),
        lost_by_store=len(never_run) - len(received) - popped,
        popped_without_reply=popped,
        received_not_run=len(received),
    )
