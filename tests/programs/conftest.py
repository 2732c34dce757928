"""The server under test, and fixtures that the tests of every library share."""

import os
import uuid
from contextlib import ExitStack

import pytest
import redis

from servers.processes import Process, interrupt_on_termination
from servers.ratchet import RatchetCluster

# A debug build on a busy machine can stall past the defaults. An election would then fail some
# test, or make a leader of the follower that the tests use.
PATIENT_TIMEOUTS = (
    *("--election-timeout", "2s", "--mark-out-timeout", "1s", "--removal-timeout", "2s"),
    *("--request-timeout", "15s"),
)


def pytest_configure():
    interrupt_on_termination()


@pytest.fixture(scope="session")
def url(tmp_path_factory):
    """$REDIS_URL, or else the URL of a follower in a new cluster."""
    if given := os.environ.get("REDIS_URL"):
        yield given
        return
    directory = tmp_path_factory.mktemp("cluster")
    print(f"The nodes' logs are in {directory}")
    with ExitStack() as cleanup:
        yield RatchetCluster(cleanup, directory, PATIENT_TIMEOUTS).follower().url


@pytest.fixture
def client(url):
    with redis.Redis.from_url(url) as connected:
        yield connected


@pytest.fixture
def name():
    """A name for a key or a queue that nothing else has used."""
    return f"test-{uuid.uuid4().hex}"


@pytest.fixture(scope="module")
def shared_name():
    """Like `name`, but the same for all the tests of a file."""
    return f"test-{uuid.uuid4().hex}"


@pytest.fixture(scope="module")
def start(url):
    """Starts a program with $REDIS_URL set, and kills it after the last test of the file.

    A test that fails shows what the program printed meanwhile.
    """
    with ExitStack() as cleanup:
        yield lambda *command: Process(cleanup, command, environment={"REDIS_URL": url})
