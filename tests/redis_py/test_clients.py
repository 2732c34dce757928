"""redis-py, and Django's cache and sessions on top of it, against the node at $REDIS_URL."""

import os
import unittest
from concurrent.futures import ThreadPoolExecutor

import django
import redis
from django.conf import settings
from django.contrib.sessions.backends.cache import SessionStore
from django.core.cache import cache

URL = os.environ["REDIS_URL"]
BACKEND = "django.core.cache.backends.redis.RedisCache"
settings.configure(SECRET_KEY="test", CACHES={"default": {"BACKEND": BACKEND, "LOCATION": URL}})
django.setup()


class Resp2(unittest.TestCase):
    protocol = 2

    def setUp(self):
        self.redis = redis.Redis.from_url(URL, protocol=self.protocol, client_name="test")
        self.addCleanup(self.redis.close)
        self.redis.flushdb()

    def test_strings_and_deadlines(self):
        self.assertTrue(self.redis.set("key", b"\xff", ex=60, nx=True))
        self.assertIsNone(self.redis.set("key", "other", nx=True))
        self.assertEqual(self.redis.mget("key", "missing"), [b"\xff", None])
        self.assertIn(self.redis.ttl("key"), range(50, 61))
        self.assertEqual(self.redis.incrbyfloat("sum", 0.1), 0.1)
        with self.assertRaisesRegex(redis.ResponseError, "not an integer"):
            self.redis.incr("key")

    def test_a_large_pipeline_and_a_scan(self):
        pipeline = self.redis.pipeline()
        for number in range(3000):
            pipeline.set(f"key:{number}", number)
        self.assertEqual(pipeline.execute(), [True] * 3000)
        self.assertEqual(len(set(self.redis.scan_iter("key:*", count=500))), 3000)

    def test_optimistic_transactions_lose_no_update(self):
        def add_one(pipeline):
            count = int(pipeline.get("count") or 0)
            pipeline.multi()
            pipeline.set("count", count + 1)

        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda _: self.redis.transaction(add_one, "count"), range(40)))
        self.assertEqual(self.redis.get("count"), b"40")

    def test_the_lock_of_the_documentation(self):
        self.assertTrue(self.redis.set("lock", "mine", nx=True, px=10_000))
        self.assertEqual(self.redis.execute_command("DELEX", "lock", "IFEQ", "theirs"), 0)
        self.assertEqual(self.redis.execute_command("DELEX", "lock", "IFEQ", "mine"), 1)

    def test_introspection(self):
        self.assertEqual(self.redis.info()["role"], "master")
        self.assertEqual(self.redis.config_get("databases"), {"databases": "16"})
        self.assertEqual(self.redis.command()["get"]["arity"], 2)
        self.assertEqual(self.redis.client_info()["name"], "test")


class Resp3(Resp2):
    protocol = 3


class Django(unittest.TestCase):
    def setUp(self):
        cache.clear()

    def test_cache(self):
        self.assertTrue(cache.add("hits", 1))
        self.assertFalse(cache.add("hits", 5))
        self.assertEqual(cache.incr("hits", 2), 3)
        cache.set_many({"a": [1], "b": {"c": 2}}, timeout=60)
        self.assertEqual(cache.get_many(["a", "b", "z"]), {"a": [1], "b": {"c": 2}})
        self.assertTrue(cache.touch("a", None))
        cache.set("b", "gone", timeout=0)
        cache.delete_many(["hits", "z"])
        self.assertEqual([cache.has_key(key) for key in ["a", "b", "hits"]], [True, False, False])

    def test_sessions(self):
        session = SessionStore()
        session["user"] = "alice"
        session.create()
        first_key = session.session_key
        session.cycle_key()
        self.assertEqual(SessionStore(session.session_key)["user"], "alice")
        self.assertFalse(session.exists(first_key))
