"""The workloads of a twin run, and seeded sequences of operations on them."""

import random
from dataclasses import dataclass, replace

POOLS = ("cheap", "dear")
NODES = ("cheap-1", "cheap-2", "dear-1", "dear-2")
# The elastic workloads have two pools of their own: a small one that allows preemption, and one that grows.
SMALL, GROWING = "small", "growing"
ALL_POOLS = (*POOLS, SMALL, GROWING)
SLOT = "twin.swarmbid.io/slot"  # each of their pods takes one
SMALL_SLOTS = 3
OUTAGE_EVERY = 12
MUTATED_CPU = "400m"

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
    is_zonal: bool = False  # its pods must be spread over zones
    calls: str = ""  # a workload that must be on its capacity


_WORKLOADS = {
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
_JOBS = [name for name, each in _WORKLOADS.items() if each.kind == "Job"]
_SERVERS = [name for name in _WORKLOADS if name not in _JOBS]

Verbs = dict[str, tuple[int, list[str], tuple[str, ...]]]  # for each its weight, targets and values
_VERBS: Verbs = {
    "restart": (3, _SERVERS, ("",)),
    "undo": (3, _SERVERS, ("",)),
    "edit": (4, [*_WORKLOADS], _CPUS),
    "scale": (4, [*_SERVERS, "batch"], ("0", "1", "2", "3")),
    "resize": (2, [*_WORKLOADS], ("50m", "750m", "2")),
    "suspend": (1, _JOBS, ("",)),
    "resume": (2, _JOBS, ("",)),
    "finish": (1, _JOBS, ("",)),
    "delete": (2, [*_WORKLOADS], ("",)),
    "recreate": (3, [*_WORKLOADS], ("",)),
    "restore": (1, [""], ("",)),
    "cordon": (2, [*NODES], ("",)),
    "drain": (2, [*NODES], ("",)),
    "uncordon": (3, [*NODES], ("",)),
    "drain-pool": (1, [*POOLS], ("",)),
    "reopen-pool": (2, [*POOLS], ("",)),
    "relabel": (2, [*NODES], POOLS),
    "reprice": (3, [POOLS[0]], ("1", "3")),  # the other pool's price is 2
}
_SWITCH = ("on", "off")
_HARD_VERBS: Verbs = {verb: fields for verb, fields in _VERBS.items() if verb != "restore"} | {
    "restart": (3, [*_SERVERS, "zonal"], ("",)),
    "scale": (5, [*_SERVERS, "batch", "zonal"], ("0", "1", "2", "3")),
    "finish": (2, [*_JOBS, "nightly"], ("",)),
    "break": (2, _SERVERS, ("",)),
    "hang": (2, _SERVERS, ("",)),
    "unhang": (2, [""], ("",)),
    "run": (2, ["nightly"], ("",)),
    "crowd": (2, [*NODES, f"{SMALL}-1"], ("",)),
    "uncrowd": (1, [""], ("",)),
    "limit": (2, [""], ("5", "7", "off", "off")),
    "protect": (2, ["web", "db", "api", "video"], ("on", *_SWITCH)),
    "mutate": (2, [""], _SWITCH),
    "stock": (1, [""], _SWITCH),
}


@dataclass(frozen=True)
class Mode:
    workloads: dict[str, Workload]
    verbs: Verbs
    node_cpu: str
    quota_cpu: str  # of each of `POOLS`
    is_hard: bool = False

    def has(self, operation: "Operation") -> bool:
        return operation.verb in self.verbs and operation.target in self.verbs[operation.verb][1]


EVERYDAY = Mode(_WORKLOADS, _VERBS, "32", "64")
_HARD_WORKLOADS = {
    "api": replace(_WORKLOADS["api"], calls="web"),
    "nightly": Workload("nightly", "CronJob", False, "blog"),
    "zonal": Workload("zonal", "Deployment", False, "zonal", is_zonal=True),
}
HARD = Mode(_WORKLOADS | _HARD_WORKLOADS, _HARD_VERBS, "1500m", "2750m", is_hard=True)


@dataclass(frozen=True)
class Operation:
    """Any subsequence is valid too: an operation that does not apply changes nothing."""

    verb: str
    target: str = ""
    value: str = ""
    in_outage: bool = False  # no controller runs while it is applied
    cut_after: int | None = None  # the milliseconds after which the next one comes, settled or not

    def __str__(self) -> str:
        when = "@outage" if self.in_outage else "" if self.cut_after is None else f"@{self.cut_after}"
        return ":".join((self.verb, self.target, self.value)).rstrip(":") + when

    @classmethod
    def parse(cls, text: str) -> "Operation":
        what, _, when = text.partition("@")
        verb, target, value, *_ = (*what.split(":"), "", "")
        _, targets, values = (_VERBS | _HARD_VERBS).get(verb, (0, [], ()))
        if target not in targets or value not in values or not (when in ("", "outage") or when.isdecimal()):
            raise ValueError(f"{text} is not an operation")
        return cls(verb, target, value, when == "outage", int(when) if when.isdecimal() else None)


def sequence(seed: int, length: int, mode: Mode = EVERYDAY) -> list[Operation]:
    """Outages are at the same steps for every seed, because seeds that run together share a controller."""
    chance, operations = random.Random(seed), []
    for step in range(1, length + 1):
        (verb,) = chance.choices(list(mode.verbs), [weight for weight, _, _ in mode.verbs.values()])
        _, targets, values = mode.verbs[verb]
        target, value, in_outage = chance.choice(targets), chance.choice(values), step % OUTAGE_EVERY == 0
        is_cut = mode.is_hard and not in_outage and chance.random() < 0.5
        operations.append(
            Operation(verb, target, value, in_outage, chance.choice((0, 100, 300)) if is_cut else None)
        )
    return operations
