"""`status.allocation`: where each microservice of an app runs, and how much room it has."""

from collections import Counter
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pydantic import TypeAdapter

from swarmbid.api.status import Backoff, Placement, Preempted, Run, Share, Toleration, Victim, Workload
from swarmbid.auction.model.problem import Resources
from swarmbid.auction.model.quantities import times
from swarmbid.kube.objects import Json, to_json
from swarmbid.scheduling.pod_constraints import PodRequirements
from swarmbid.scheduling.requests import amounts, quantities
from swarmbid.workloads.workload import ACTIVE, State


@dataclass(frozen=True, slots=True)
class WorkloadId:
    kind: str
    name: str
    uid: str | None
    owned: bool


@dataclass(frozen=True, slots=True)
class Pin:
    """The node selector and tolerations that tie a pod to a capacity's nodes."""

    node_selector: dict[str, str]
    tolerations: list[Json]


@dataclass(frozen=True, slots=True)
class _Share:
    """The fields of an assignment that differ from one capacity to the next."""

    capacity: str
    replicas: int
    pin: Pin
    preferred_nodes: tuple[str, ...] = ()
    planned_nodes: tuple[str, ...] = ()
    quote: str = ""


_SHARES = TypeAdapter(tuple[_Share, ...])


@dataclass(frozen=True, slots=True)
class Assignment:
    """One entry of `status.allocation`; `api.status.Placement` explains the fields.

    If it is split, `replicas` is the total, and the other fields of a capacity are its largest share's.
    """

    microservice: str
    capacity: str
    requirements: PodRequirements
    replicas: int
    workload: WorkloadId
    pin: Pin
    started_at: str
    rules_digest: str
    spec_digest: str
    admitted_from: str = ""
    cost: float = 0.0
    state: State = ACTIVE
    avoided: tuple[str, ...] = ()
    backoff: Backoff | None = None
    preferred_nodes: tuple[str, ...] = ()
    planned_nodes: tuple[str, ...] = ()
    quote: str = ""
    moved_at: str = ""
    rebalanced: bool = False
    gated: bool = False
    preempted: Preempted | None = None
    shares: tuple[_Share, ...] = ()  # empty unless it is split; change them with `with_parts`
    sources: tuple[_Share, ...] = ()  # `movingFrom`; change them with `with_sources`
    ready_before_move: int | None = None
    returns: bool = False
    runs: tuple[Run, ...] = ()

    @property
    def parts(self) -> list["Assignment"]:
        """One assignment for each share, the cheapest first."""
        return [replace(self, shares=(), **_share_fields(share)) for share in self.shares] or [self]

    @property
    def counts(self) -> dict[str, int]:
        """The replicas by capacity, the cheapest first."""
        return {share.capacity: share.replicas for share in self.shares} or {self.capacity: self.replicas}

    def part_on(self, capacity: str | None) -> "Assignment | None":
        return next((part for part in self.parts if part.capacity == capacity), None)

    @property
    def source_parts(self) -> list["Assignment"]:
        """One assignment for each share that it is moving from, as that share was before the move."""
        return [replace(self, shares=(), **_share_fields(source)) for source in self.sources]

    def source_on(self, capacity: str) -> "Assignment | None":
        return next((part for part in self.source_parts if part.capacity == capacity), None)

    def with_sources(self, parts: Iterable["Assignment"]) -> "Assignment":
        sources = tuple(_Share(**_share_fields(replace(part, planned_nodes=()))) for part in parts)
        if not sources:
            return replace(self, sources=(), ready_before_move=None, returns=False)
        return replace(self, sources=sources)

    def with_parts(self, parts: Sequence["Assignment"]) -> "Assignment":
        """Takes from each part only what belongs to its capacity. Empty ones are dropped, unless all are."""
        parts = [part for part in parts if part.replicas] or parts[:1]
        shares = tuple(_Share(**_share_fields(part)) for part in parts)
        total = {"replicas": sum(share.replicas for share in shares)}
        largest = _share_fields(max(shares, key=lambda share: share.replicas))
        return replace(self, shares=shares if shares[1:] else (), **largest | total)

    def with_counts(self, counts: Mapping[str, int]) -> "Assignment":
        """For shares that only shrink."""
        return self.with_parts([replace(part, replicas=counts.get(part.capacity, 0)) for part in self.parts])

    def ended(self, state: State) -> "Assignment":
        return replace(self, state=state, replicas=0, shares=(), preempted=None, runs=()).with_sources(())

    def preempted_as(self, victim: Victim, preemptor: str, live_pods: Container[str]) -> "Assignment":
        """A move can no longer be undone to the victim's capacity."""
        earlier, capacity = self.preempted or Preempted(by="", capacities=[]), victim.capacity
        pods = sorted(uid for uid in {*(earlier.pods or ()), *(victim.pods or ())} if uid in live_pods)
        lost = sorted({capacity, *earlier.capacities})
        left = self.with_counts(
            self.counts | {capacity: min(self.counts.get(capacity, 0), victim.keeps or 0)}
        )
        left = left.with_sources(part for part in self.source_parts if part.capacity != capacity)
        return replace(
            left, preempted=Preempted(by=preemptor, capacities=lost, at=victim.at, pods=pods or None)
        )

    def is_evicted(self, pod_uid: str, capacity: str | None) -> bool:
        """Whether a preemption has taken the pod. That of an earlier release names none, and takes all."""
        if (preempted := self.preempted) is None:
            return False
        if preempted.at:  # Its node may have joined another capacity than the one that it is pinned to.
            return pod_uid in (preempted.pods or ())
        return capacity in preempted.capacities and not self.counts.get(capacity or "")

    def describe_shares(self) -> str:
        return " + ".join(f"{share.capacity} ({share.replicas})" for share in self.shares) or self.capacity

    @property
    def is_displaced(self) -> bool:
        return self.preempted is not None and not self.replicas

    @property
    def is_pinned_by_template(self) -> bool:
        """Whether its pods are created with their pin, and need no controller to start."""
        return self.workload.owned and not self.gated

    @property
    def active(self) -> bool:
        return self.state == ACTIVE

    @property
    def total(self) -> Resources:
        return times(self.requirements.requests, self.replicas)

    def nodes_left(self, taken: Iterable[str]) -> list[str]:
        """The planned nodes of the replicas that have none of the `taken` ones."""
        return list((Counter(self.planned_nodes) - Counter(taken)).elements())

    @classmethod
    def from_status(cls, entry: Placement) -> "Assignment":
        """Raises ValueError if a quantity or the shares are malformed."""
        workload = entry.workload or Workload(kind="", name="")
        return cls(
            microservice=entry.microservice,
            capacity=entry.capacity,
            requirements=PodRequirements(amounts(entry.resources), entry.constraints or ""),
            replicas=entry.replicas or 0,
            workload=WorkloadId(workload.kind, workload.name, workload.uid, workload.owned),
            pin=Pin(
                entry.node_selector or {}, [to_json(toleration) for toleration in entry.tolerations or ()]
            ),
            started_at=entry.started_at or "",
            moved_at=entry.moved_at or "",
            rebalanced=bool(entry.rebalanced),
            rules_digest=entry.rules_digest or "",
            spec_digest=entry.spec_digest or "",
            admitted_from=entry.admitted_from or "",
            cost=entry.cost or 0.0,
            state=entry.state or ACTIVE,
            preferred_nodes=tuple(entry.preferred_nodes or ()),
            planned_nodes=tuple(entry.planned_nodes or ()),
            quote=entry.quote or "",
            avoided=tuple(entry.avoided or ()),
            backoff=entry.backoff,
            gated=bool(entry.gated),
            preempted=entry.preempted,
            shares=_SHARES.validate_json(entry.share_details) if entry.share_details else (),
            sources=_SHARES.validate_json(entry.source_details) if entry.source_details else (),
            ready_before_move=entry.ready_before_move,
            returns=bool(entry.returns),
            runs=tuple(entry.runs or ()),
        )

    def to_status(self) -> Placement:
        workload = self.workload
        return Placement(
            microservice=self.microservice,
            capacity=self.capacity,
            cost=self.cost,
            replicas=self.replicas,
            shares=_summary(self.shares),
            share_details=_details(self.shares),
            moving_from=_summary(self.sources),
            source_details=_details(self.sources),
            ready_before_move=self.ready_before_move,
            returns=self.returns or None,
            runs=list(self.runs) or None,
            gated=self.gated or None,
            preempted=self.preempted,
            resources=quantities(self.requirements.requests) or None,
            state=self.state,
            started_at=self.started_at or None,
            moved_at=self.moved_at or None,
            rebalanced=self.rebalanced or None,
            workload=Workload(kind=workload.kind, name=workload.name, uid=workload.uid, owned=workload.owned),
            node_selector=self.pin.node_selector or None,
            tolerations=list(map(Toleration.model_validate, self.pin.tolerations)) or None,
            preferred_nodes=list(self.preferred_nodes) or None,
            planned_nodes=list(self.planned_nodes) or None,
            quote=self.quote or None,
            avoided=list(self.avoided) or None,
            backoff=self.backoff,
            constraints=self.requirements.constraints or None,
            rules_digest=self.rules_digest or None,
            spec_digest=self.spec_digest or None,
            admitted_from=self.admitted_from or None,
        )


def _summary(shares: Sequence[_Share]) -> list[Share] | None:
    return [Share(capacity=share.capacity, replicas=share.replicas) for share in shares] or None


def _details(shares: tuple[_Share, ...]) -> str | None:
    return _SHARES.dump_json(shares, exclude_defaults=True).decode() if shares else None


def _share_fields(of: Assignment | _Share) -> dict[str, Any]:
    return {name: getattr(of, name) for name in _Share.__slots__}
