"""The spec of a Capacity."""

from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from swarmbid.api.fields import (
    MAX_RESOURCES,
    NO_NULLS,
    WHOLE,
    LabelKey,
    Labels,
    LabelValue,
    Location,
    Measure,
    ObjectName,
    Quantity,
    ResourceList,
    Spec,
    resource_names_rule,
    rule,
    rules,
)
from swarmbid.api.names import CAPACITY_LABEL

_EXISTS_HAS_NO_VALUE = "a toleration with the operator Exists takes no value"
_NO_KEY_NEEDS_EXISTS = "a toleration without a key needs the operator Exists"
_SECONDS_NEED_NO_EXECUTE = "tolerationSeconds needs the effect NoExecute"
_RESERVED_LABEL = f"nodeSelector may not set {CAPACITY_LABEL}: it is always the Capacity's namespace"


class QualityOfService(Spec):
    """The four qualities that a capacity is judged by."""

    price: Measure
    """The price of one unit for one hour. A unit is one CPU or one GiB of memory."""
    energy: Measure
    """The energy of one unit for one hour, in any measure that all capacities share."""
    bandwidth_mbps: Measure
    """Its bandwidth, in Mbit/s."""
    latency_ms: Measure
    """Its latency, in milliseconds."""


class Toleration(Spec):
    """A toleration, as on a pod."""

    model_config = ConfigDict(
        json_schema_extra=rules(
            rule(
                "self.?operator.orValue('') != 'Exists' || self.?value.orValue('') == ''",
                _EXISTS_HAS_NO_VALUE,
            ),
            rule("has(self.key) || self.?operator.orValue('') == 'Exists'", _NO_KEY_NEEDS_EXISTS),
            rule(
                "!has(self.tolerationSeconds) || self.?effect.orValue('') == 'NoExecute'",
                _SECONDS_NEED_NO_EXECUTE,
            ),
        )
    )

    key: LabelKey | None = None
    """The taint's key. Leave it out to match every taint."""
    operator: Literal["Equal", "Exists"] | None = None
    """How the value is compared; Equal if left out."""
    value: LabelValue | None = None
    """The taint's value."""
    effect: Literal["NoSchedule", "PreferNoSchedule", "NoExecute"] | None = None
    """The taint's effect. Leave it out to match all three."""
    toleration_seconds: Annotated[int, Field(ge=0, le=1_000_000_000), WHOLE] | None = None
    """How long a NoExecute taint is tolerated."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.operator == "Exists" and self.value:
            raise ValueError(_EXISTS_HAS_NO_VALUE)
        if self.key is None and self.operator != "Exists":
            raise ValueError(_NO_KEY_NEEDS_EXISTS)
        if self.toleration_seconds is not None and self.effect != "NoExecute":
            raise ValueError(_SECONDS_NEED_NO_EXECUTE)
        return self


class TermsFrom(Spec):
    """Where a capacity's agent reads its private terms."""

    config_map: ObjectName
    """A ConfigMap in this namespace with any of the keys price, energy and discount. The list terms stand in
    for a key that it lacks, and for all three if it is missing or malformed."""


class Taint(Spec):
    """A taint, as on a node."""

    key: LabelKey
    """Its key."""
    value: LabelValue | None = None
    """Its value."""
    effect: Literal["NoSchedule", "PreferNoSchedule", "NoExecute"]
    """Its effect."""


class NodeTemplate(Spec):
    """What a new node will be like. What is left out is taken from the present nodes, or the last ones."""

    allocatable: Annotated[dict[str, Quantity], Field(max_length=MAX_RESOURCES), NO_NULLS] | None = None
    """As in a node's status. The requests of the DaemonSets that will run there are taken off."""
    labels: Labels | None = None
    """Its labels, besides the capacity's own."""
    taints: Annotated[list[Taint], Field(max_length=32)] | None = None
    """Its taints."""


class Autoscaling(Spec):
    """How far a node autoscaler, such as Cluster Autoscaler or Karpenter, grows this pool."""

    max_nodes: Annotated[int, Field(ge=0, le=100_000), WHOLE] | None = None
    """The most nodes that it will have, the present ones included. Left out: the quota is the limit."""
    node: NodeTemplate | None = None
    """What a new node will be like. Left out: like the present nodes, or the last ones."""
    deadline_seconds: Annotated[int, Field(ge=1, le=86_400), WHOLE] = 600
    """How long a pod waits for a new node before it is auctioned elsewhere."""


class CapacitySpec(Spec):
    """The terms on which a pool of nodes is offered."""

    model_config = ConfigDict(
        json_schema_extra=rules(
            resource_names_rule("quota"),
            rule(f"!has(self.nodeSelector) || !('{CAPACITY_LABEL}' in self.nodeSelector)", _RESERVED_LABEL),
        )
    )

    type: Literal["Cloud", "Edge"]
    """Cloud serves many apps; Edge serves one app at a time."""
    location: Location
    """Where it is. Free text, compared without regard to case."""
    quota: ResourceList = Field(default_factory=dict)
    """The most that apps may take: cpu, memory, storage, hugepages-SIZE and extended resources.
    One that is left out is bounded by the nodes alone. Lowering a quota evicts nothing."""
    qos: QualityOfService
    """The four qualities that it is judged by. With termsFrom, price and energy are list terms: they set the
    cost's scales, and are the fallback."""
    discount: float = Field(default=0, ge=0, le=1)
    """The part of the price that is waived when it hosts two or more microservices of one app."""
    terms_from: TermsFrom | None = None
    """Makes its price, energy, discount and room private: no announcement carries them, and its agent bids in
    every auction whose rules it meets."""
    node_selector: Labels = Field(default_factory=dict)
    """Narrows its nodes, which are those labelled swarmbid.io/capacity=NAMESPACE."""
    tolerations: list[Toleration] = Field(default_factory=list, max_length=32)
    """Added to the pods that are placed here."""
    autoscaling: Autoscaling | None = None
    """Also bid for nodes that do not exist yet. Only someone who may label nodes may set or change it."""
    # Without a default, because an agent of an earlier release refuses a field that it does not know.
    preemption: Literal["Never", "LowerPriority"] | None = None
    """Whether an app that fits nowhere may evict microservices of lower priority here; Never if left out."""
    drain: bool = False
    """Take no new microservices, and move those that are here to other capacities."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if CAPACITY_LABEL in self.node_selector:
            raise ValueError(_RESERVED_LABEL)
        return self
