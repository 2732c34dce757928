"""The failover experiment puts each job in the class that its evidence calls for."""

from failover.celery_library import CeleryLibrary
from failover.journal import Event, Journal
from failover.tally import Tally, tally


def test_each_fate_is_counted(tmp_path, url):
    journal = Journal(tmp_path / "journal")
    for job in ("fine", "twice", "unmarked", "received", "popped", "unexplained"):
        journal.record(Event.ACCEPTED, job)
    journal.record(Event.RAISED, "refused")
    for job in ("fine", "twice", "twice"):
        journal.record(Event.RAN, job)
    for job in ("fine", "twice", "twice", "received"):
        journal.record(Event.POP_SENT)
        journal.record(Event.POP_ANSWERED, job)
    # One pop without a reply can account for only one of the last two accepted jobs.
    journal.record(Event.POP_SENT)

    counts = tally(journal.read(), lambda job: job != "unmarked", CeleryLibrary(url).popped_among)
    assert counts == Tally(
        accepted=6,
        raised=1,
        run_twice=1,
        never_run=4,
        lost_by_store=2,
        popped_without_reply=1,
        received_not_run=1,
    )
