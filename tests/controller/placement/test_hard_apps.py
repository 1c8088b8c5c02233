"""One hard app delays no other."""

import pytest

from hack.cluster.api import wait_for
from hack.cluster.objects import microservice
from hack.hard_apps import HardApp
from tests.cluster.world import homes

pytestmark = pytest.mark.long


HARD = HardApp("64 spread groups", 30, 1.0, spread_groups=64)


@pytest.mark.parametrize("strategy", ["cbba-plus", "centralised"])
def test_small_apps_are_placed_while_a_hard_one_is_searched(world, strategy):
    """The search is the agents' under one strategy, and the controller's under the other."""
    app, *capacities = HARD.manifests()
    for body in capacities:
        world.add_capacity(body["metadata"]["name"], node_cpu="64", wait=False, **body["spec"])
    world.add_capacity("aside", location="Mars")
    for part in app["spec"]["microservices"]:
        part["location"] = "EU"
    body = world.body("hard", *app["spec"]["microservices"], strategy=strategy, spread=app["spec"]["spread"])
    (planned,) = world.plan(body)

    def messages():
        return [
            each["status"].get("auctions")
            for each in world.api.list("Capacity")
            if each["spec"]["location"] == "EU"
        ]

    world.api.create(body)
    wait_for(lambda: world.app("hard")["status"]["auction"])
    placed_meanwhile = number = 0
    while placed_meanwhile < 2 and not homes(world.app("hard")):
        before, number = messages(), number + 1
        world.run(f"small-{number}", microservice("web", "10m", location="Mars"))
        # If all have written, and none did during a whole small app, the search was running.
        placed_meanwhile += all(before) and messages() == before and not homes(world.app("hard"))
        assert number < 100

    assert placed_meanwhile >= 2
    status = world.until("hard", homes, timeout=120)["status"]
    assert (homes({"status": status}), status["epoch"]) == (homes({"status": planned}), 1)
