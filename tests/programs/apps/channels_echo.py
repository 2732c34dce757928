"""`python -m apps.channels_echo LAYER PREFIX GROUP` answers every message to a group."""

import asyncio
import os
import sys

from channels_redis.core import RedisChannelLayer
from channels_redis.pubsub import RedisPubSubChannelLayer

LAYERS = {"core": RedisChannelLayer, "pubsub": RedisPubSubChannelLayer}


async def main(layer_name: str, prefix: str, group: str) -> None:
    layer = LAYERS[layer_name](hosts=[os.environ["REDIS_URL"]], prefix=prefix)
    channel = await layer.new_channel()
    await layer.group_add(group, channel)
    while True:
        message = await layer.receive(channel)
        await layer.send(message["reply_to"], {"type": "echo", "text": message["text"]})


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
