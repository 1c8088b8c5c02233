"""A store only moves forward, in whatever order watch events, lists and answers arrive."""

import asyncio

from hypothesis import given, settings
from hypothesis import strategies as st

from swarmbid.kube.resources import PODS, Query
from swarmbid.kube.store import Store


def body(name, version):
    return {"metadata": {"name": name, "resourceVersion": str(version)}}


def new_store():
    return Store(Query(PODS), lambda each: int(each["metadata"]["resourceVersion"]))


class Listing:
    """Answers each list with the state at its start, once `may_answer` is set."""

    def __init__(self, version, *items):
        self.version, self.items = version, list(items)
        self.begun, self.may_answer = 0, asyncio.Event()

    async def pages(self, query):
        page = {"metadata": {"resourceVersion": str(self.version)}, "items": list(self.items)}
        self.begun += 1
        await self.may_answer.wait()
        yield page


HISTORY = [("a", 1, False), ("b", 2, False), ("a", 3, False), ("a", 4, True), ("b", 5, True), ("a", 6, False)]


@settings(derandomize=True, max_examples=200)
@given(st.permutations(HISTORY * 2))
def test_any_order_of_events_ends_in_the_newest_state(events):
    async def play():
        store = new_store()
        for name, version, deleted in events:
            store.apply(body(name, version), deleted=deleted)
        return store.items

    assert asyncio.run(play()) == {("", "a"): 6}


def test_a_list_finds_missed_deletions_and_undoes_nothing_newer():
    async def play():
        store, api = new_store(), Listing(10, body("kept", 2), body("deleted-later", 3))
        store.apply(body("missed", 1))
        listing = asyncio.create_task(store.refresh(api))
        await asyncio.sleep(0)
        store.apply(body("made-later", 11))
        store.apply(body("deleted-later", 12), deleted=True)
        api.may_answer.set()
        await listing
        store.apply(body("missed", 4))
        return store.items

    assert asyncio.run(play()) == {("", "kept"): 2, ("", "made-later"): 11}


def test_callers_share_a_list_but_never_one_that_began_before_they_asked():
    async def play():
        store, api = new_store(), Listing(10)
        first = asyncio.create_task(store.refresh(api))
        await asyncio.sleep(0)
        api.version = 20
        later = [asyncio.create_task(store.refresh(api)) for _ in range(5)]
        await asyncio.sleep(0)
        api.may_answer.set()
        return await first, await asyncio.gather(*later), api.begun

    assert asyncio.run(play()) == (10, [20] * 5, 2)
