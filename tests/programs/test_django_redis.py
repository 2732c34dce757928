"""django-redis, on database 1."""

from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import pytest
from django.conf import settings
from django.contrib.sessions.backends.cache import SessionStore
from django.core.cache import cache
from django_redis import get_redis_connection

from servers.processes import wait_for


@pytest.fixture(scope="module", autouse=True)
def configure_django(url):
    location = urlsplit(url)._replace(path="/1").geturl()
    settings.configure(
        SECRET_KEY="test",
        CACHES={"default": {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": location}},
    )


def test_a_value_goes_to_database_1_only(client, name):
    cache.set(name, {"answer": [4, 2]})
    assert cache.get(name) == {"answer": [4, 2]}
    assert get_redis_connection().exists(cache.make_key(name)) == 1
    assert client.exists(cache.make_key(name)) == 0


def test_add_does_not_overwrite(name):
    assert cache.add(name, "first")
    assert not cache.add(name, "second")
    assert cache.get(name) == "first"


def test_many_values_at_once(name):
    values = {f"{name}:{n}": n for n in range(20)}
    cache.set_many(values)
    assert cache.get_many([*values, "missing"]) == values
    cache.delete_many(list(values))
    assert cache.get_many(list(values)) == {}


def test_a_time_to_live_is_set_removed_and_reached(name):
    cache.set(name, "value", timeout=3600)
    assert 0 < cache.ttl(name) <= 3600
    assert cache.persist(name)
    assert cache.ttl(name) is None
    assert cache.touch(name, 7200)
    assert 3600 < cache.ttl(name) <= 7200
    assert cache.pexpire(name, 50)
    wait_for("the key to expire", lambda: name not in cache)


def test_concurrent_increments_each_get_their_own_number(name):
    cache.set(name, 0, timeout=3600)
    with ThreadPoolExecutor(4) as threads:
        numbers = sorted(threads.map(lambda _: cache.incr(name), range(100)))
    assert numbers == list(range(1, 101))
    assert cache.decr(name, 58) == 42
    assert cache.ttl(name) > 0


def test_incr_refuses_a_missing_key(name):
    with pytest.raises(ValueError, match="not found"):
        cache.incr(name)


def test_incr_goes_past_64_bits(name):
    # The script's error makes django-redis do the sum itself.
    cache.set(name, 2**63 - 1)
    assert cache.incr(name) == 2**63


def test_delete_pattern_deletes_only_what_matches(name):
    cache.set_many({f"{name}:{kind}:{n}": n for kind in ("old", "new") for n in range(60)})
    assert cache.delete_pattern(f"{name}:old:*") == 60
    remaining = {f"{name}:new:{n}" for n in range(60)}
    assert set(cache.iter_keys(f"{name}:*")) == set(cache.keys(f"{name}:*")) == remaining


def test_a_lock_excludes_others_until_it_is_released(name):
    with cache.lock(name, timeout=3600):
        assert not cache.lock(name).acquire(blocking=False)
    assert cache.lock(name, timeout=60).acquire(blocking=False)


def test_a_session_is_stored_and_ended():
    session = SessionStore()
    session["user"] = 7
    session.create()
    assert SessionStore(session.session_key)["user"] == 7
    session.delete()
    assert "user" not in SessionStore(session.session_key)
