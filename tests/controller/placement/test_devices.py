"""Extended resources that a DeviceClass serves, and that no node lists."""

import pytest

from hack.cluster.objects import manifest, microservice

GPU, DRIVER, GROUP = "example.com/gpu", "gpu.example.com", "resource.k8s.io/v1"

pytestmark = pytest.mark.mutating_policies  # Both came with Kubernetes 1.36.


def test_the_devices_of_a_class_are_counted_as_they_come(world):
    world.add_capacity("cheap", price=0.1, wait=False)
    world.add_capacity("gpus", price=0.9)
    train = microservice("train", resources={GPU: "1"}, replicas=2)
    world.apply("first", train)
    world.reason("first", "Allocated", "CanNeverFit")

    selectors = [{"cel": {"expression": f"device.driver == '{DRIVER}'"}}]
    of_class = manifest(
        GROUP, "DeviceClass", DRIVER, spec={"extendedResourceName": GPU, "selectors": selectors}
    )
    pool = {"name": "gpus-1", "generation": 1, "resourceSliceCount": 1}
    devices = {
        "driver": DRIVER,
        "nodeName": "gpus-1",
        "pool": pool,
        "devices": [{"name": "a"}, {"name": "b"}],
    }
    given = of_class, manifest(GROUP, "ResourceSlice", "gpus-1", spec=devices)
    for body in given:
        world.create(body)

    world.ready("first", {"train": "gpus"})
    world.apply("second", microservice("train", resources={GPU: "1"}))
    world.reason("second", "Allocated", "WaitingForRoom")
    (planned,) = world.plan(*given, world.body("first", train))
    assert planned["allocation"][0]["capacity"] == "gpus"
