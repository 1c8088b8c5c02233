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
    Name,
    ObjectName,
    Quantity,
    ResourceList,
    Spec,
    resource_names_rule,
    rule,
    rules,
    twins,
)
from swarmbid.api.names import CAPACITY_LABEL

MAX_LINKS = 256
MAX_QUERY_LENGTH = 4096

_EXISTS_HAS_NO_VALUE = "a toleration with the operator Exists takes no value"
_NO_KEY_NEEDS_EXISTS = "a toleration without a key needs the operator Exists"
_SECONDS_NEED_NO_EXECUTE = "tolerationSeconds needs the effect NoExecute"
_ONE_END = "a link needs exactly one of capacity and location"
_LINKED_TWICE = "links: lists %s twice"
_NO_QUERY = "needs a query for price or for energy"
_NO_SOURCE = "needs configMap or prometheus"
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


_Query = Annotated[str, Field(min_length=1, max_length=MAX_QUERY_LENGTH)]


class PrometheusQueries(Spec):
    """PromQL queries for the Prometheus that the chart names. Each must give one sample, 0 or more."""

    model_config = ConfigDict(json_schema_extra=rules(rule("has(self.price) || has(self.energy)", _NO_QUERY)))

    price: _Query | None = None
    """The query for the price of one unit for one hour."""
    energy: _Query | None = None
    """The query for the energy, or the carbon, of one unit for one hour."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.price is None and self.energy is None:
            raise ValueError(_NO_QUERY)
        return self


class TermsFrom(Spec):
    """Where a capacity's agent reads its private terms."""

    model_config = ConfigDict(
        json_schema_extra=rules(rule("has(self.configMap) || has(self.prometheus)", _NO_SOURCE))
    )

    config_map: ObjectName | None = None
    """A ConfigMap in this namespace with any of the keys price, energy and discount. The list terms stand in
    for a key that it lacks, and for all three if it is missing or malformed."""
    prometheus: PrometheusQueries | None = None
    """Live price and energy. A query takes the place of the ConfigMap's key."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.config_map is None and self.prometheus is None:
            raise ValueError(_NO_SOURCE)
        return self


class Link(Spec):
    """The round trip to another capacity, or to every other one in a location."""

    model_config = ConfigDict(
        json_schema_extra=rules(rule("has(self.capacity) != has(self.location)", _ONE_END))
    )

    capacity: Name | None = None
    """The other capacity's namespace. Such an entry beats one by location."""
    location: Location | None = None
    """The other capacities' location, in any letter case."""
    latency_ms: Measure
    """The round trip, in milliseconds."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.capacity is None) == (self.location is None):
            raise ValueError(_ONE_END)
        return self


class Coordinates(Spec):
    """A place on Earth."""

    latitude: float = Field(ge=-90, le=90)
    """In degrees north."""
    longitude: float = Field(ge=-180, le=180)
    """In degrees east."""


def _linked_once_rule(end: str) -> dict[str, str]:
    named = f"[dyn(self).links.map(link, has(link.{end}), link.{end})]"
    is_single = "named.indexOf(each) == named.lastIndexOf(each)"
    return rule(
        f"!has(self.links) || {named}.all(named, named.all(each, {is_single}))",
        _LINKED_TWICE,
        f"{named}.map(named, named.filter(each, !({is_single}))[0])[0]",
    )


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
            _linked_once_rule("capacity"),
            _linked_once_rule("location"),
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
    links: Annotated[list[Link], Field(max_length=MAX_LINKS)] | None = None
    """Round trips to other capacities. If both ends give one, the longer counts."""
    coordinates: Coordinates | None = None
    """Without a link, the round trip is 2 ms plus 1 ms for each 60 km between two capacities."""
    egress_price_per_gb: Measure | None = Field(default=None, alias="egressPricePerGB")
    """The price of one GB of an app's calls to or from another capacity; 0 if left out."""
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
        links = self.links or ()
        for ends in ((link.capacity for link in links), (link.location for link in links)):
            if repeated := twins(filter(None, ends)):
                raise ValueError(_LINKED_TWICE % repeated[0])
        return self
