"""The workloads of a twin run, and seeded sequences of operations on them."""

import random
from dataclasses import dataclass

POOLS = ("cheap", "dear")
NODES = ("cheap-1", "cheap-2", "dear-1", "dear-2")
# The elastic workloads have two pools of their own: a small one that allows preemption, and one that grows.
SMALL, GROWING = "small", "growing"
ALL_POOLS = (*POOLS, SMALL, GROWING)
SLOT = "twin.swarmbid.io/slot"  # each of their pods takes one
SMALL_SLOTS = 3
OUTAGE_EVERY = 12

REBALANCED = ("shop", "stream")
_CPUS = ("100m", "250m", "500m", "1")


@dataclass(frozen=True)
class Workload:
    name: str
    kind: str
    is_own: bool  # under swarmbid it is made from the app's `image` or `template`
    app: str
    volume: str = ""  # the access mode of its claims
    is_elastic: bool = False
    is_urgent: bool = False  # it runs only on the small pool, and preempts there


WORKLOADS = {
    each.name: each
    for each in (
        Workload("web", "Deployment", False, "shop"),
        Workload("files", "Deployment", False, "blog", "ReadWriteOncePod"),
        Workload("db", "StatefulSet", False, "shop", "ReadWriteOnce"),
        Workload("batch", "Job", False, "shop"),
        Workload("api", "Deployment", True, "shop"),
        Workload("cache", "Deployment", True, "blog"),
        Workload("report", "Job", True, "blog"),
        Workload("video", "Deployment", False, "stream", is_elastic=True),
        Workload("feed", "Deployment", True, "stream", is_elastic=True),
        Workload("alarm", "Deployment", True, "alarm", is_elastic=True, is_urgent=True),
    )
}
_JOBS = [name for name, each in WORKLOADS.items() if each.kind == "Job"]
_SERVERS = [name for name in WORKLOADS if name not in _JOBS]

# For each verb: its weight, its targets and its values.
_VERBS: dict[str, tuple[int, list[str], tuple[str, ...]]] = {
    "restart": (3, _SERVERS, ("",)),
    "undo": (3, _SERVERS, ("",)),
    "edit": (4, [*WORKLOADS], _CPUS),
    "scale": (4, [*_SERVERS, "batch"], ("0", "1", "2", "3")),
    "resize": (2, [*WORKLOADS], ("50m", "750m", "2")),
    "suspend": (1, _JOBS, ("",)),
    "resume": (2, _JOBS, ("",)),
    "finish": (1, _JOBS, ("",)),
    "delete": (2, [*WORKLOADS], ("",)),
    "recreate": (3, [*WORKLOADS], ("",)),
    "restore": (1, [""], ("",)),
    "cordon": (2, [*NODES], ("",)),
    "drain": (2, [*NODES], ("",)),
    "uncordon": (3, [*NODES], ("",)),
    "drain-pool": (1, [*POOLS], ("",)),
    "reopen-pool": (2, [*POOLS], ("",)),
    "relabel": (2, [*NODES], POOLS),
    "reprice": (3, [POOLS[0]], ("1", "3")),  # the other pool's price is 2
}


@dataclass(frozen=True)
class Operation:
    """Any subsequence is valid too: an operation that does not apply changes nothing."""

    verb: str
    target: str = ""
    value: str = ""
    in_outage: bool = False  # no controller runs while it is applied

    def __str__(self) -> str:
        return ":".join((self.verb, self.target, self.value)).rstrip(":") + ("@outage" * self.in_outage)

    @classmethod
    def parse(cls, text: str) -> "Operation":
        verb, target, value, *_ = (*text.removesuffix("@outage").split(":"), "", "")
        if verb not in _VERBS or target not in _VERBS[verb][1] or value not in _VERBS[verb][2]:
            raise ValueError(f"{text} is not an operation")
        return cls(verb, target, value, text.endswith("@outage"))


def sequence(seed: int, length: int) -> list[Operation]:
    """Outages are at the same steps for every seed, because seeds that run together share a controller."""
    chance, operations = random.Random(seed), []
    for step in range(1, length + 1):
        (verb,) = chance.choices(list(_VERBS), [weight for weight, _, _ in _VERBS.values()])
        _, targets, values = _VERBS[verb]
        target, value = chance.choice(targets), chance.choice(values)
        operations.append(Operation(verb, target, value, step % OUTAGE_EVERY == 0))
    return operations
