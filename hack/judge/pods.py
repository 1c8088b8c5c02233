"""What the judge knows of a pod."""

from collections import Counter
from dataclasses import dataclass
from functools import cache

from hack.cluster.api import Json
from hack.cluster.objects import CAPACITY_LABEL, is_true
from hack.cluster.quantities import amount

Amounts = Counter[str]  # by resource, in thousandths
Version = tuple[str, str]  # the image, and the time of the last `kubectl rollout restart`


def amounts(quantities: Json) -> Amounts:
    return Counter({name: _thousandths(quantity) for name, quantity in quantities.items()})


def times(size: Amounts, count: int) -> Amounts:
    return Counter({name: each * count for name, each in size.items()})


def size_of(template: Json) -> Amounts:
    """For a pod or a pod template with one container."""
    resources = template["spec"]["containers"][0].get("resources", {})
    return amounts(resources.get("limits", {}) | resources.get("requests", {}))


def version_of(template: Json) -> Version:
    restarted = template.get("metadata", {}).get("annotations", {}).get("kubectl.kubernetes.io/restartedAt")
    return template["spec"]["containers"][0]["image"], restarted or ""


@cache
def _thousandths(quantity: str | int) -> int:
    return int(amount(quantity) * 1000)


@dataclass(frozen=True, slots=True)
class Pod:
    """One that has not finished."""

    name: str
    uid: str
    workload: tuple[str, str]  # its namespace and name
    owner: Json  # the reference; empty if it has none
    labels: dict[str, str]
    spec: Json
    version: Version
    size: Amounts
    is_ready: bool
    is_running: bool
    is_unschedulable: bool
    is_terminating: bool
    # As it was created:
    first_size: Amounts
    created_at: float
    was_gated: bool
    is_restored: bool  # it had no owner

    @classmethod
    def of(cls, body: Json, workload: str, earlier: "Pod | None", now: float) -> "Pod":
        metadata, spec, status = body["metadata"], body["spec"], body.get("status", {})
        (owner, *_), size = metadata.get("ownerReferences") or [{}], size_of(body)
        return cls(
            name=metadata["name"],
            uid=metadata["uid"],
            workload=earlier.workload if earlier else (metadata["namespace"], workload),
            owner=owner,
            labels=metadata["labels"],
            spec=spec,
            version=version_of(body),
            size=size,
            is_ready=is_true(body),
            is_running=status.get("phase") == "Running",
            is_unschedulable=any(c.get("reason") == "Unschedulable" for c in status.get("conditions", ())),
            is_terminating="deletionTimestamp" in metadata,
            first_size=earlier.first_size if earlier else size,
            created_at=earlier.created_at if earlier else now,
            was_gated=earlier.was_gated if earlier else bool(spec.get("schedulingGates")),
            is_restored=earlier.is_restored if earlier else not owner,
        )

    @property
    def node(self) -> str:
        return str(self.spec.get("nodeName", ""))

    @property
    def is_gated(self) -> bool:
        return bool(self.spec.get("schedulingGates"))

    @property
    def selected(self) -> str:
        """The capacity to which kube-scheduler is confined for it; empty while it is gated."""
        return "" if self.is_gated else str(self.spec.get("nodeSelector", {}).get(CAPACITY_LABEL, ""))

    @property
    def is_unplaced(self) -> bool:
        """It is from before its workload had the gate."""
        return not (self.is_gated or self.selected)
