"""redis-py's `Lock`, which releases and extends with scripts."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from redis.exceptions import LockNotOwnedError

from servers.processes import TIMEOUT_SECONDS

HOUR_SECONDS = 3600


def test_a_lock_excludes_others_until_it_is_released(client, name):
    mine, theirs = client.lock(name, HOUR_SECONDS), client.lock(name, HOUR_SECONDS)
    assert mine.acquire(blocking=False)
    assert not theirs.acquire(blocking=False)
    assert (mine.owned(), theirs.owned(), theirs.locked()) == (True, False, True)
    mine.release()
    assert theirs.acquire(blocking=False)


def test_the_owner_extends_and_renews_a_lock(client, name):
    with client.lock(name, HOUR_SECONDS) as lock:
        assert lock.extend(HOUR_SECONDS)
        assert HOUR_SECONDS < client.ttl(name) <= 2 * HOUR_SECONDS
        assert lock.extend(600, replace_ttl=True)
        assert 0 < client.ttl(name) <= 600
        assert lock.reacquire()
        assert 600 < client.ttl(name) <= HOUR_SECONDS


def test_an_expired_lock_passes_on_and_its_old_owner_cannot_touch_it(client, name):
    old, new = client.lock(name, 0.1), client.lock(name, HOUR_SECONDS)
    assert old.acquire(blocking=False)
    assert new.acquire(blocking_timeout=TIMEOUT_SECONDS)
    for attempt in (lambda: old.extend(1), old.reacquire, old.release):
        with pytest.raises(LockNotOwnedError):
            attempt()
    assert new.owned()


def test_contenders_lose_no_update(client, name):
    counter = f"{name}:counter"

    def increment(_):
        with client.lock(name, HOUR_SECONDS, sleep=0.01, blocking_timeout=TIMEOUT_SECONDS):
            client.set(counter, int(client.get(counter) or 0) + 1)

    with ThreadPoolExecutor(6) as threads:
        list(threads.map(increment, range(60)))
    assert client.get(counter) == b"60"
