"""channels_redis: the core layer, on sorted sets and scripts, and the layer on pub/sub."""

import asyncio
import sys

import pytest
from channels.exceptions import ChannelFull

from apps.channels_echo import LAYERS
from servers.processes import TIMEOUT_SECONDS, wait_for

both_layers = pytest.mark.parametrize("kind", LAYERS)


def run(layer, scenario):
    """Runs a scenario, and then flushes the layer, which also closes its connections."""

    async def main():
        try:
            await asyncio.wait_for(scenario(), TIMEOUT_SECONDS)
        finally:
            await layer.flush()

    asyncio.run(main())


def wait_for_members(client, kind, prefix, group, count):
    """Waits for other processes to join a group, or for this one's SUBSCRIBE to take effect.

    The pub/sub layer does not wait for the reply to SUBSCRIBE. It has one subscriber to a process.
    """

    def members():
        if kind == "core":
            return client.zcard(f"{prefix}:group:{group}")
        return client.pubsub_numsub(f"{prefix}__group__{group}")[0][1]

    wait_for(f"{count} members", lambda: members() == count)


@both_layers
def test_other_processes_answer_a_group(url, client, start, kind, name):
    for _ in range(2):
        start(sys.executable, "-m", "apps.channels_echo", kind, name, "room")
    wait_for_members(client, kind, name, "room", 2)
    layer = LAYERS[kind](hosts=[url], prefix=name)

    async def scenario():
        channel = await layer.new_channel()
        await layer.group_add("askers", channel)
        wait_for_members(client, kind, name, "askers", 1)
        for text in ("one", b"\x00\xff", "x" * 100_000):
            await layer.group_send("room", {"type": "say", "text": text, "reply_to": channel})
            assert [(await layer.receive(channel))["text"] for _ in range(2)] == [text, text]

    run(layer, scenario)


@both_layers
def test_a_channel_that_has_left_a_group_gets_no_more_from_it(url, client, kind, name):
    layer = LAYERS[kind](hosts=[url], prefix=name)

    async def scenario():
        stays, leaves = await layer.new_channel(), await layer.new_channel()
        for channel in (stays, leaves):
            await layer.group_add("room", channel)
        wait_for_members(client, kind, name, "room", 2 if kind == "core" else 1)

        await layer.group_send("room", {"type": "both"})
        assert await layer.receive(stays) == await layer.receive(leaves) == {"type": "both"}
        await layer.group_discard("room", leaves)
        await layer.group_send("room", {"type": "one"})
        assert await layer.receive(stays) == {"type": "one"}
        await layer.send(leaves, {"type": "direct"})
        assert await layer.receive(leaves) == {"type": "direct"}

    run(layer, scenario)


def test_the_core_layer_keeps_messages_in_order_up_to_its_capacity(url, client, name):
    layer = LAYERS["core"](hosts=[url], prefix=name, capacity=3)

    async def scenario():
        for number in range(3):
            await layer.send("tasks", {"type": "task", "number": number})
        with pytest.raises(ChannelFull):
            await layer.send("tasks", {"type": "task", "number": 3})
        assert [(await layer.receive("tasks"))["number"] for _ in range(2)] == [0, 1]

    run(layer, scenario)
    assert client.keys(f"{name}*") == []
