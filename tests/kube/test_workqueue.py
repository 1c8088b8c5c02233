"""The work queue shares the event loop with the watches."""

import asyncio

from swarmbid.kube.workqueue import WorkQueue


def test_other_tasks_get_a_turn_between_keys():
    async def play():
        done = []

        async def work(key):
            done.append(key)

        queue = asyncio.create_task(WorkQueue(work).run("cab"))
        while "c" not in done:
            done.append("-")
            await asyncio.sleep(0)
        queue.cancel()
        return "".join(done).strip("-")

    assert asyncio.run(play()) == "a-b-c"
