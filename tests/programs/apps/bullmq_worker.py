"""`python -m apps.bullmq_worker QUEUE` runs a BullMQ worker, which takes one job at a time."""

import asyncio
import itertools
import os
import sys

from bullmq import Job, Worker

positions = itertools.count()


async def process(job: Job, _token: str) -> object:
    match job.name:
        case "add":
            await job.updateProgress(50)
            await job.log("adding")
            return sum(job.data)
        case "position":
            return next(positions)
        case "sum-of-children":
            return sum((await job.getChildrenValues()).values())
        case "succeed-on-attempt":
            attempt = job.attemptsMade + 1
            if attempt < job.data:
                raise RuntimeError(f"attempt {attempt} fails on purpose")
            return attempt
    raise ValueError(f"no such job: {job.name}")


async def main(queue: str) -> None:
    await Worker(queue, process, {"connection": os.environ["REDIS_URL"], "autorun": False}).run()


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1]))
