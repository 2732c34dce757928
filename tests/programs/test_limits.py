"""Every rate-limiting strategy of `limits`."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from limits import RateLimitItemPerSecond, RateLimitItemPerYear
from limits.storage import storage_from_string
from limits.strategies import STRATEGIES

from servers.processes import wait_for

# The window is so long that no test sees it move.
TEN = RateLimitItemPerYear(10)


@pytest.fixture
def storage(url, name):
    return storage_from_string(url, key_prefix=name)


@pytest.fixture(params=STRATEGIES)
def limiter(request, storage):
    return STRATEGIES[request.param](storage)


def test_hits_are_allowed_up_to_the_limit_for_each_user(limiter):
    assert limiter.hit(TEN, "ann", cost=7)
    assert limiter.get_window_stats(TEN, "ann").remaining == 3
    assert [limiter.hit(TEN, "ann") for _ in range(4)] == [True, True, True, False]
    assert not limiter.test(TEN, "ann")
    assert limiter.test(TEN, "bob")


def test_concurrent_hits_do_not_pass_the_limit(limiter):
    with ThreadPoolExecutor(8) as threads:
        assert sum(threads.map(lambda _: limiter.hit(TEN, "ann"), range(40))) == 10


def test_a_limit_lifts_when_its_window_has_passed(limiter):
    limit = RateLimitItemPerSecond(1)
    assert limiter.hit(limit, "ann")
    wait_for("the window to pass", lambda: limiter.test(limit, "ann"))


def test_clear_forgets_one_user_and_reset_forgets_all(limiter, storage):
    for user in ("ann", "bob"):
        assert limiter.hit(TEN, user, cost=10)
    limiter.clear(TEN, "ann")
    assert (limiter.test(TEN, "ann"), limiter.test(TEN, "bob")) == (True, False)
    assert storage.reset() == 1
    assert limiter.test(TEN, "bob")
