"""What swarmbid reports on its two resources.

Protocol messages are single strings because the API server tracks an owner for every key of a nested
map, which makes such writes four times as slow.
"""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field
from pydantic.alias_generators import to_camel

MAX_MESSAGES_LENGTH = 512 * 1024

Phase = Literal["Pending", "Bidding", "Allocated", "Running", "Completed", "Failed"]


class _Status(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel, populate_by_name=True, use_attribute_docstrings=True)


class Condition(_Status):
    """One aspect of an object's state."""

    type: str
    """The condition's type."""
    status: Literal["True", "False", "Unknown"]
    """Whether the condition is true."""
    reason: str
    """The cause, in CamelCase, for programs."""
    message: str = ""
    """The cause, for people."""
    observed_generation: int | None = None
    """The generation of the spec that it describes."""
    last_transition_time: str | None = Field(default=None, json_schema_extra={"format": "date-time"})
    """When `status` last changed."""


class CapacityStatus(_Status):
    """What a capacity's agent publishes."""

    observed_generation: int | None = None
    """The generation of the spec that the agent has seen."""
    used: dict[str, str] | None = None
    """What the recorded allocations and their remaining pods use."""
    free: dict[str, str] | None = None
    """What is left, by the quota and on the usable nodes."""
    size: dict[str, str] | None = None
    """What would be left if its nodes were empty and all usable."""
    usage: str | None = None
    """CPU and memory in use against the quota, for `kubectl get`."""
    nodes: int | None = None
    """How many of its nodes are Ready and not cordoned."""
    apps: int | None = None
    """How many apps it serves."""
    tenants: list[str] | None = None
    """For an Edge capacity, the UID of the app that it serves."""
    node_templates: str | None = None
    """With autoscaling, what its present or last nodes are like, as JSON. Internal."""
    room_digest: str | None = None
    """Changes with the room on any one node and with private terms, so that waiting apps are tried again."""
    terms_digest: str | None = None
    """Changes with private terms, and reveals none of them, so that apps are rebalanced. Internal."""
    auctions: str | None = Field(default=None, max_length=MAX_MESSAGES_LENGTH)
    """This agent's messages and holds in the open auctions, as JSON. Internal."""
    protocol_version: int | None = None
    """The newest version of the auction protocol that the agent speaks; 1 if left out. Internal."""
    writer: str | None = None
    """An ID of the last write, by which an agent detects a second copy of itself. Internal."""
    conditions: list[Condition] | None = None
    """`Ready`: the agent is up and has a usable node. With `termsFrom`, `PrivateTerms`: it has read them."""


class Workload(_Status):
    """The object that runs a microservice's pods."""

    kind: str
    """Deployment, StatefulSet, Job or CronJob."""
    name: str
    """Its name, in the app's namespace."""
    uid: str | None = None
    """Its UID, by which its pods are recognised."""
    owned: bool = False
    """Whether swarmbid made it, from `image` or `template`."""


class Backoff(_Status):
    """The pause after a move that unschedulable pods caused."""

    moves: int
    """How many such moves there have been in a row."""
    until: str = Field(json_schema_extra={"format": "date-time"})
    """When the avoided capacities are tried again."""
    nodes: dict[str, str] | None = None
    """A digest of each avoided capacity's nodes; it is tried again when they change. Internal."""


class Share(_Status):
    """The replicas of a microservice that one capacity hosts."""

    capacity: str
    """The capacity's namespace."""
    replicas: int
    """How many replicas have room there."""


class Preempted(_Status):
    """Room that a microservice has lost to an app of higher priority."""

    by: str
    """That app, as NAMESPACE/NAME."""
    capacities: list[str]
    """Where it has lost room."""
    at: str | None = Field(default=None, json_schema_extra={"format": "date-time"})
    """When it last lost room. Left out by earlier releases, which took whole shares."""
    pods: list[str] | None = None
    """The UIDs of the pods that are evicted. Internal."""


class Run(_Status):
    """The room of one run of a CronJob."""

    uid: str
    """The UID of its Job."""
    capacity: str
    """The capacity's namespace."""
    replicas: int
    """How many of its pods have room there."""


class Placement(_Status):
    """Where one microservice runs, and the room recorded for it."""

    microservice: str
    """The microservice's name."""
    capacity: str
    """The namespace of the capacity that won it, or its largest share."""
    cost: float | None = None
    """Its part of the app's cost."""
    replicas: int | None = None
    """How many replicas have room; 0 once it has ended."""
    shares: list[Share] | None = None
    """Only if its replicas span capacities: how many are on each, the cheapest first."""
    runs: list[Run] | None = None
    """For a CronJob, which of its runs have that room."""
    moving_from: list[Share] | None = None
    """While old pods of a move still run: the shares that it had there, to which an undo returns."""
    ready_before_move: int | None = None
    """With `movingFrom`: how many of its pods were Ready when the move began. Internal."""
    returns: bool | None = None
    """Whether it has moved replicas only for a rollout's extra pods, and goes back after the rollout."""
    preempted: Preempted | None = None
    """Set from a preemption until it has all of its replicas again."""
    gated: bool | None = None
    """Whether swarmbid has made its workload with the gate, because it may have shares."""
    resources: dict[str, str] | None = None
    """The effective requests of one replica."""
    state: Literal["Active", "Completed", "Failed"] | None = None
    """Whether it still holds room."""
    started_at: str | None = Field(default=None, json_schema_extra={"format": "date-time"})
    """When it was first placed; `runningTime` counts from here."""
    moved_at: str | None = Field(default=None, json_schema_extra={"format": "date-time"})
    """When it last moved. `rebalance.minStay` counts from here, or else from `startedAt`."""
    rebalanced: bool | None = None
    """Whether that move was for rebalancing."""
    workload: Workload | None = None
    """The object that runs its pods."""
    node_selector: dict[str, str] | None = None
    """The node labels that pin its pods to the capacity."""
    tolerations: list["Toleration"] | None = None
    """The capacity's tolerations, which its pods get."""
    preferred_nodes: list[str] | None = None
    """The nodes that its pods prefer. Set only if the app's pods fit just when packed tightly."""
    planned_nodes: list[str] | None = None
    """A node for each replica, until all have one. Set only if kube-scheduler's choice could strand a pod."""
    avoided: list[str] | None = None
    """Capacities where its pods could not be scheduled, until their nodes change or the backoff ends."""
    backoff: Backoff | None = None
    """The pause after a move that unschedulable pods caused."""
    constraints: str | None = None
    """Its pods' node constraints, as JSON. Internal."""
    quote: str | None = None
    """On a capacity with private terms, its last quote for this app, as JSON. Internal."""
    share_details: str | None = None
    """Each share's node selector, tolerations, nodes and quote, as JSON. Internal."""
    source_details: str | None = None
    """The same for each share of `movingFrom`. Internal."""
    admitted_from: str | None = None
    """If admission has changed its pods: digests of what their template asked for. Internal."""
    rules_digest: str | None = None
    """A digest of the rules that it was placed under. Internal."""
    spec_digest: str | None = None
    """A digest of its part of the spec, so that an edit restarts a microservice that has ended. Internal."""


class Toleration(_Status):
    """A toleration, as on a pod."""

    key: str | None = None
    """The taint's key."""
    operator: str | None = None
    """How the value is compared."""
    value: str | None = None
    """The taint's value."""
    effect: str | None = None
    """The taint's effect."""
    toleration_seconds: int | None = None
    """How long a NoExecute taint is tolerated."""


class Declined(_Status):
    """An agent's reason for not hosting a microservice that its published terms would allow."""

    capacity: str
    """The capacity's namespace."""
    microservice: str
    """The microservice's name."""
    reason: str
    """The reason, with the amounts involved."""
    lasting: bool = False
    """Whether it would decline even if it served no other app."""


class PlacedCall(_Status):
    """One call of the spec, between the capacities of its two ends."""

    caller: str = Field(alias="from")
    """The microservice that calls."""
    to: str
    """The microservice that it calls."""
    round_trip_ms: float | None = None
    """The longest round trip between any two of their shares. Left out if one is unknown."""
    egress_per_hour: float | None = None
    """The price per hour of its data, if there is any."""


class ReservedRoom(_Status):
    """What a waiting app needs of one capacity."""

    capacity: str
    """The capacity's namespace."""
    resources: dict[str, str] | None = None
    """What it needs of the quota."""
    nodes: dict[str, dict[str, str]] | None = None
    """What it needs of single nodes."""
    free: dict[str, str] | None = None
    """What was last seen free there, to tell when room is freed. Internal."""


class Victim(_Status):
    """A microservice that is preempted on one capacity."""

    app: str
    """Its app, as NAMESPACE/NAME."""
    microservice: str
    """Its name."""
    capacity: str
    """The capacity on which it loses room."""
    keeps: int | None = None
    """How many of its replicas stay there; none if left out."""
    at: str | None = Field(default=None, json_schema_extra={"format": "date-time"})
    """When it was chosen."""
    pods: list[str] | None = None
    """The UIDs of the pods that are evicted; all if left out. Internal."""
    uid: str
    """Its app's UID."""
    epoch: int
    """Its app's epoch at the time. Room that it wins in a later one is not taken. Internal."""


class Reservation(_Status):
    """Room that is kept for this app as it becomes free. It is not charged."""

    priority: int
    """The app's priority. Apps of lower priority cannot take the room."""
    since: str = Field(json_schema_extra={"format": "date-time"})
    """When the app began to wait."""
    overdue: bool = False
    """Whether it has waited so long that later apps of the same priority cannot take the room either."""
    gained_at: str | None = Field(default=None, json_schema_extra={"format": "date-time"})
    """When it took effect, or room was last freed for it."""
    paused: bool | None = None
    """Whether it has gained nothing for so long that it keeps nobody out, until room is next freed."""
    pauses: int | None = None
    """How often it has paused. Each time doubles how long it then waits for more room."""
    capacities: list[ReservedRoom]
    """Where room is kept."""
    victims: list[Victim] | None = None
    """The microservices that it preempts."""


class AppStatus(_Status):
    """The state of an app."""

    phase: Phase | None = None
    """The app's state in one word."""
    observed_generation: int | None = None
    """The generation of the spec that the controller has seen."""
    allocated_generation: int | None = None
    """The generation of the spec that the allocation was made for."""
    priority_class_name: str | None = None
    """If the spec names none, and its pods do: the lowest of their PriorityClasses, which the app takes."""
    strategy: str | None = None
    """The strategy of the latest auction."""
    cost: float | None = None
    """The normalised cost of the allocation: from 0 to 1, unless egress or private terms add to it."""
    optimal: bool | None = None
    """Whether the latest auction's result is proven to be the cheapest."""
    decided_by: Literal["Consensus", "Packages", "Controller"] | None = None
    """What decided the latest auction: CBBA, package bids that beat it, or a baseline strategy."""
    consensus_cost: float | None = None
    """The cost of CBBA's allocation in the latest auction, discounts included, if it found one."""
    price_per_hour: float | None = None
    """The price per hour after discounts, egress included."""
    list_price_per_hour: float | None = None
    """The price per hour before discounts."""
    energy_per_hour: float | None = None
    """The energy per hour, in the capacities' unit."""
    egress_per_hour: float | None = None
    """With calls: the part of the price that is paid for data between capacities."""
    worst_call_ms: float | None = None
    """With calls: the longest round trip of any. Left out if one is unknown."""
    calls: list[PlacedCall] | None = None
    """Each call's round trip and egress."""
    worst_latency_ms: float | None = None
    """The highest latency among its capacities."""
    least_bandwidth_mbps: float | None = None
    """The lowest bandwidth among its capacities."""
    capacities: str | None = None
    """The capacities that it runs on, for `kubectl get`."""
    allocation: list[Placement] | None = None
    """Where each microservice runs: one entry for each."""
    reservation: Reservation | None = None
    """Room that is kept for it while it waits."""
    declined: list[Declined] | None = None
    """Why agents declined in the latest auction that found no room; at most 100 entries."""
    explanation: str | None = None
    """Winners and runners-up as the auctions saw them, as JSON, for `swarmbid explain`. Internal."""
    epoch: int | None = None
    """How many auctions have been announced for this app."""
    auction: str | None = None
    """The announcement of the open auction, as JSON. Internal."""
    conditions: list[Condition] | None = None
    """`Allocated`, `Ready` and, while a scale-up or a move waits, `ChangePending`."""
