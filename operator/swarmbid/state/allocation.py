"""The record: where each microservice of an app runs, and with how much room."""

from dataclasses import dataclass

from swarmbid.auction.problem import Resources
from swarmbid.auction.quantities import times
from swarmbid.kube.objects import Json, without_empty
from swarmbid.scheduling.pod_constraints import PodRequirements
from swarmbid.scheduling.requests import amounts, quantities

ACTIVE, COMPLETED, FAILED = "Active", "Completed", "Failed"


@dataclass(frozen=True, slots=True)
class WorkloadId:
    kind: str
    name: str
    uid: str | None
    owned: bool


@dataclass(frozen=True, slots=True)
class Pin:
    """What ties a pod to a capacity's nodes."""

    node_selector: dict[str, str]
    tolerations: list[Json]


@dataclass(frozen=True, slots=True)
class Assignment:
    """One entry of `status.allocation`; `api.status.Placement` explains the fields."""

    microservice: str
    capacity: str
    requirements: PodRequirements
    replicas: int
    workload: WorkloadId
    pin: Pin
    started_at: str
    rules_digest: str
    spec_digest: str
    cost: float = 0.0
    state: str = ACTIVE
    avoided: tuple[str, ...] = ()
    preferred_nodes: tuple[str, ...] = ()

    @property
    def active(self) -> bool:
        return self.state == ACTIVE

    @property
    def total(self) -> Resources:
        return times(self.requirements.requests, self.replicas)

    @classmethod
    def from_json(cls, entry: Json) -> "Assignment":
        workload = entry.get("workload") or {}
        return cls(
            microservice=entry["microservice"],
            capacity=entry["capacity"],
            requirements=PodRequirements(amounts(entry.get("resources")), entry.get("constraints", "")),
            replicas=entry.get("replicas", 0),
            workload=WorkloadId(
                workload.get("kind", ""),
                workload.get("name", ""),
                workload.get("uid"),
                workload.get("owned", False),
            ),
            pin=Pin(entry.get("nodeSelector", {}), entry.get("tolerations", [])),
            started_at=entry.get("startedAt", ""),
            rules_digest=entry.get("rulesDigest", ""),
            spec_digest=entry.get("specDigest", ""),
            cost=entry.get("cost", 0.0),
            state=entry.get("state", ACTIVE),
            preferred_nodes=tuple(entry.get("preferredNodes", ())),
            avoided=tuple(entry.get("avoided", ())),
        )

    def to_json(self) -> Json:
        workload = self.workload
        return without_empty(
            {
                "microservice": self.microservice,
                "capacity": self.capacity,
                "cost": self.cost,
                "replicas": self.replicas,
                "resources": quantities(self.requirements.requests),
                "state": self.state,
                "startedAt": self.started_at,
                "workload": without_empty(
                    {
                        "kind": workload.kind,
                        "name": workload.name,
                        "uid": workload.uid,
                        "owned": workload.owned,
                    }
                ),
                "nodeSelector": self.pin.node_selector,
                "tolerations": self.pin.tolerations,
                "preferredNodes": list(self.preferred_nodes),
                "avoided": list(self.avoided),
                "constraints": self.requirements.constraints,
                "rulesDigest": self.rules_digest,
                "specDigest": self.spec_digest,
            }
        )
