"""The spec of a MicroserviceApp."""

from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field, field_validator, model_validator

from swarmbid.api.calls import CALL_RULES, Calls, check_calls
from swarmbid.api.duration import DurationOrZero, PositiveDuration, seconds_in
from swarmbid.api.fields import (
    AS_SET,
    DISTINCT,
    WHOLE,
    Location,
    Measure,
    Name,
    ObjectName,
    ResourceList,
    Spec,
    Text,
    resource_names_rule,
    rule,
    rules,
    twins,
)
from swarmbid.api.groups import GROUP_RULES, MAX_MICROSERVICES, Groups, check_groups
from swarmbid.api.pods import EnvVar, LabelSelector, PodTemplate
from swarmbid.api.workload_kinds import WorkloadKind

MAX_REPLICAS = 10_000
MAX_SHARES = 16

_ALL_ZERO = "at least one weight must be above 0"
_ONLY_TRAFFIC = f"weights: {_ALL_ZERO}, and traffic counts only in an app that has calls"
_ONE_SOURCE = "needs exactly one of image, template and workloadRef"
_IMAGE_ONLY = "command, args, env and resources go with image; otherwise set them on the containers"
_NOT_WITH_REF = "replicas and ports do not go with workloadRef; the workload and its Service stay yours"
_MAX_BELOW_MIN = "has maxCapacities below its minCapacities"
_SPLIT_JOB = "makes a Job, which cannot have shares; write the Job yourself, and use workloadRef"
_SPLIT_COLOCATED = "colocate names %s, whose replicas may span capacities; set its maxCapacities to 1"

Duration = PositiveDuration  # Programs import it from here.
Port = Annotated[int, Field(ge=1, le=65535), WHOLE]
_ShareCount = Annotated[int, Field(ge=1, le=MAX_SHARES), WHOLE]


def _may_split(microservice: str) -> str:
    return f"{microservice}.?maxCapacities.orValue({microservice}.?minCapacities.orValue(1)) > 1"


def _weighs_a_quality(weights: str) -> str:
    return " || ".join(f"{weights}.{name} > 0" for name in ("price", "energy", "bandwidth", "latency"))


class Weights(Spec):
    """How much each quality of service counts. Only their ratios matter."""

    model_config = ConfigDict(
        json_schema_extra=rules(
            rule(f"{_weighs_a_quality('self')} || self.?traffic.orValue(1.0) > 0.0", _ALL_ZERO)
        )
    )

    price: Measure = 1
    """The weight of a low price."""
    energy: Measure = 1
    """The weight of low energy use."""
    bandwidth: Measure = 1
    """The weight of high bandwidth."""
    latency: Measure = 1
    """The weight of low latency."""
    # Without a default, because a controller of an earlier release refuses a field that it does not know.
    traffic: Measure | None = None
    """The weight of short round trips between microservices; 1 if left out. It counts only with calls."""

    @property
    def weighs_a_quality(self) -> bool:
        """Whether a weight besides that of traffic is above 0."""
        return bool(self.price or self.energy or self.bandwidth or self.latency)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.weighs_a_quality and self.traffic == 0:
            raise ValueError(_ALL_ZERO)
        return self


class Rebalance(Spec):
    """When a running app moves to a better place."""

    min_saving: float = Field(default=0.1, ge=0, le=1)
    """The part of its cost that a move must save."""
    min_stay: DurationOrZero = "6h"
    """How long it stays after it was placed or has moved."""


class WorkloadRef(Spec):
    """A workload of the user's own, in the app's namespace."""

    kind: WorkloadKind
    """Its kind."""
    name: ObjectName
    """Its name."""


class Microservice(Spec):
    """One part of an app. Its replicas go to one capacity, unless maxCapacities allows more."""

    model_config = ConfigDict(
        json_schema_extra=rules(
            rule(
                "[has(self.image), has(self.template), has(self.workloadRef)].exists_one(given, given)",
                f"%s {_ONE_SOURCE}",
                "self.name",
            ),
            rule(
                "has(self.image)"
                " || !(has(self.command) || has(self.args) || has(self.env) || has(dyn(self).resources))",
                _IMAGE_ONLY,
            ),
            rule("!has(self.workloadRef) || !(has(self.replicas) || has(self.ports))", _NOT_WITH_REF),
            resource_names_rule("resources"),
            rule(
                "!has(self.maxCapacities) || self.maxCapacities >= self.?minCapacities.orValue(1)",
                f"%s {_MAX_BELOW_MIN}",
                "self.name",
            ),
            rule(
                f"!has(self.template) || !({_may_split('self')})"
                " || dyn(self.template).?spec.?restartPolicy.orValue('Always') == 'Always'",
                f"%s {_SPLIT_JOB}",
                "self.name",
            ),
        )
    )

    name: Name
    """Its name, unique in the app. Its Service gets the same name."""
    image: Annotated[Text, Field(max_length=1024)] | None = None
    """A container image, to be run as a Deployment. Give exactly one of image, template and workloadRef."""
    command: list[str] | None = None
    """With image: the container's command."""
    args: list[str] | None = None
    """With image: the container's arguments."""
    env: list[EnvVar] | None = None
    """With image: the container's environment."""
    resources: ResourceList | None = None
    """With image: what one replica needs of cpu, memory, storage (ephemeral), hugepages-SIZE and
    extended resources."""
    template: PodTemplate | None = None
    """A full pod template, to be run as a Deployment, or as a Job if restartPolicy is Never or OnFailure."""
    workload_ref: WorkloadRef | None = None
    """A workload of your own. Its pod template needs the scheduling gate swarmbid.io/allocation."""
    ports: Annotated[list[Port], Field(max_length=64, json_schema_extra=AS_SET), DISTINCT] | None = None
    """With image or template: TCP ports, for which a Service is made. It names them `port-80` and so on."""
    replicas: Annotated[int, Field(ge=0, le=MAX_REPLICAS), WHOLE] | None = None
    """With image or template: how many pods to run; 1 if left out."""
    min_capacities: _ShareCount | None = None
    """Spread its replicas evenly over at least this many capacities, or one for each replica; 1 if left
    out."""
    max_capacities: _ShareCount | None = None
    """Replicas that do not fit overflow to the next cheapest capacity, up to this many capacities;
    minCapacities if left out."""
    location: Location | None = None
    """Only capacities in this location, in any letter case. Left out, or Worldwide: anywhere."""
    max_latency_ms: Measure | None = None
    """Only capacities with at most this latency."""
    min_bandwidth_mbps: Measure | None = None
    """Only capacities with at least this bandwidth."""
    capacity_selector: LabelSelector | None = None
    """Only Capacities whose labels match."""
    running_time: Duration | None = None
    """How long it may run, such as 90s, 30m, 1h30m or 7d. Then it is stopped and its quota is released."""
    calls: Calls | None = None
    """The microservices of this app that it calls. Round trips and egress then count in the cost."""

    @property
    def most_capacities(self) -> int:
        """`maxCapacities`, or its default."""
        return self.max_capacities or self.min_capacities or 1

    @property
    def running_seconds(self) -> float | None:
        """`runningTime` in seconds."""
        return None if self.running_time is None else seconds_in(self.running_time)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if _given(self.image, self.template, self.workload_ref) != 1:
            raise ValueError(f"{self.name} {_ONE_SOURCE}")
        if self.image is None and _given(self.command, self.args, self.env, self.resources):
            raise ValueError(_IMAGE_ONLY)
        if self.workload_ref and _given(self.replicas, self.ports):
            raise ValueError(_NOT_WITH_REF)
        if self.most_capacities < (self.min_capacities or 1):
            raise ValueError(f"{self.name} {_MAX_BELOW_MIN}")
        if (
            self.template
            and self.most_capacities > 1
            and self.template.spec.restart_policy not in (None, "Always")
        ):
            raise ValueError(f"{self.name} {_SPLIT_JOB}")
        return self


def _given(*values: object) -> int:
    return sum(value is not None for value in values)


def _no_twins_rule(is_single: str, message: str, *values: str) -> dict[str, str]:
    """`is_single` is about the microservice `a`, and `values` are fields of the first one that is not."""
    twin = f"self.filter(a, !({is_single}))[0]"
    return rule(f"self.all(a, {is_single})", message, *(f"{twin}.{each}" for each in values))


def _no_split_colocated_rule() -> dict[str, str]:
    is_both = f"{_may_split('m')} && dyn(self).colocate.exists(g, m.name in g)"
    return rule(
        f"!has(self.colocate) || !self.microservices.exists(m, {is_both})",
        _SPLIT_COLOCATED,
        f"self.microservices.filter(m, {is_both})[0].name",
    )


_TWIN_NAMES = "two microservices are named %s"
_TWIN_WORKLOADS = "two microservices refer to %s"


_HAS_A_WEIGHT = rule(
    f"!has(self.weights) || {_weighs_a_quality('self.weights')}"
    " || self.microservices.exists(m, has(m.calls) && size(m.calls) > 0)",
    _ONLY_TRAFFIC,
)


class AppSpec(Spec):
    """The microservices of an app, and the rules for placing them."""

    model_config = ConfigDict(
        json_schema_extra=rules(*GROUP_RULES, *CALL_RULES, _no_split_colocated_rule(), _HAS_A_WEIGHT)
    )

    # Atomic: in a keyed list the API server would track the owner of every field at each status write.
    microservices: list[Microservice] = Field(
        min_length=1,
        max_length=MAX_MICROSERVICES,
        json_schema_extra=rules(
            _no_twins_rule("self.exists_one(b, b.name == a.name)", _TWIN_NAMES, "name"),
            _no_twins_rule(
                "!has(a.workloadRef) || self.exists_one(b, has(b.workloadRef)"
                " && b.workloadRef.name == a.workloadRef.name && b.workloadRef.kind == a.workloadRef.kind)",
                _TWIN_WORKLOADS % "%s/%s",
                "workloadRef.kind",
                "workloadRef.name",
            ),
        ),
    )
    """All of them are placed, or none."""
    weights: Weights = Field(default_factory=Weights)
    """How much each quality of service counts. Only their ratios matter."""
    priority_class_name: ObjectName | None = None
    """A higher priority takes contested and freed room first, and may preempt where a capacity allows it.
    It is also set on the pods that swarmbid makes."""
    colocate: Groups = Field(default_factory=list)
    """Groups of microservices. Each group shares one capacity."""
    spread: Groups = Field(default_factory=list)
    """Groups of microservices. No two of a group share a capacity."""
    max_price_per_hour: Measure | None = None
    """The most that the whole app may cost in an hour, after discounts."""
    move_policy: Literal["Auto", "Never"] = "Auto"
    """Whether microservices move away from a capacity that is lost, drained or deleted."""
    rebalance: Rebalance | None = None
    """Move when terms or room change and another place is cheaper. Left out, or with movePolicy Never: it
    does not."""

    @field_validator("microservices")
    @classmethod
    def _check_twins(cls, microservices: list[Microservice]) -> list[Microservice]:
        if names := twins(microservice.name for microservice in microservices):
            raise ValueError(_TWIN_NAMES % names[0])
        references = (microservice.workload_ref for microservice in microservices)
        if workloads := twins(f"{ref.kind}/{ref.name}" for ref in references if ref):
            raise ValueError(_TWIN_WORKLOADS % workloads[0])
        return microservices

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_groups({each.name: each.location for each in self.microservices}, self.colocate, self.spread)
        check_calls({each.name: each.calls or () for each in self.microservices})
        if not (self.weights.weighs_a_quality or any(each.calls for each in self.microservices)):
            raise ValueError(_ONLY_TRAFFIC)
        for each in self.microservices:
            if each.most_capacities > 1 and any(each.name in group for group in self.colocate):
                raise ValueError(_SPLIT_COLOCATED % each.name)
        return self
