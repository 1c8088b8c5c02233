"""The parts of Kubernetes' own types that an app embeds.

Only the fields of a pod template that the auction reads are checked. The rest is kept as written, and the API
server validates it when the workload is created.
"""

from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from swarmbid.api.fields import NO_NULLS, LabelKey, Labels, LabelValue, Name, Quantity, Spec, rule, rules

_NO_NODE_NAME = "a template may not set nodeName: the auction chooses where its pods run"
_VALUES_FIT_OPERATOR = "In and NotIn need values; Exists and DoesNotExist take none"

Quantities = Annotated[dict[str, Quantity], NO_NULLS]
Texts = Annotated[dict[str, str], NO_NULLS]


class Open(Spec):
    """Keeps the fields that it does not know."""

    model_config = ConfigDict(extra="allow")


class ContainerResources(Open):
    """Requests and limits. A missing request defaults to the limit."""

    requests: Quantities | None = None
    limits: Quantities | None = None


class Container(Open):
    name: Name
    resources: ContainerResources | None = None


class PodToleration(Open):
    key: str | None = None
    value: str | None = None


class NodeRequirement(Open):
    key: str
    operator: str
    values: list[str] | None = None


class NodeTerm(Open):
    match_expressions: list[NodeRequirement] | None = None
    match_fields: list[NodeRequirement] | None = None


class NodeSelector(Open):
    node_selector_terms: list[NodeTerm]


class NodeAffinity(Open):
    required_during_scheduling_ignored_during_execution: NodeSelector | None = None


class Affinity(Open):
    node_affinity: NodeAffinity | None = None


class PodSpec(Open):
    containers: list[Container] = Field(min_length=1)
    init_containers: list[Container] | None = None
    resources: ContainerResources | None = None
    overhead: Quantities | None = None
    node_name: str | None = None
    node_selector: Texts | None = None
    affinity: Affinity | None = None
    tolerations: list[PodToleration] | None = None
    scheduling_gates: list[Texts] | None = None
    restart_policy: Literal["Always", "OnFailure", "Never"] | None = None


class UnplacedPodSpec(PodSpec):
    model_config = ConfigDict(json_schema_extra=rules(rule("!has(self.nodeName)", _NO_NODE_NAME)))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.node_name is not None:
            raise ValueError(_NO_NODE_NAME)
        return self


class PodTemplate(Spec):
    """A pod template, as in a Deployment."""

    metadata: dict[str, Any] | None = None
    """The pods' labels and annotations."""
    spec: UnplacedPodSpec
    """The pods' spec, without nodeName. Fields that are not listed here are kept as written."""


class EnvVar(Spec):
    """An environment variable, as on a container."""

    name: str = Field(min_length=1)
    """Its name."""
    value: str | None = None
    """Its value."""
    value_from: dict[str, Any] | None = None
    """Where its value comes from."""


class LabelRequirement(Spec):
    """One clause of a label selector."""

    model_config = ConfigDict(
        json_schema_extra=rules(
            rule(
                "(self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values) > 0)",
                _VALUES_FIT_OPERATOR,
            )
        )
    )

    key: LabelKey
    """The label."""
    operator: Literal["In", "NotIn", "Exists", "DoesNotExist"]
    """How it is tested."""
    values: list[LabelValue] = Field(default_factory=list, max_length=256)
    """The values, for In and NotIn."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.operator in ("In", "NotIn")) != bool(self.values):
            raise ValueError(_VALUES_FIT_OPERATOR)
        return self


class LabelSelector(Spec):
    """A label selector. All of its clauses must hold."""

    match_labels: Labels = Field(default_factory=dict)
    """Labels that must have exactly these values."""
    match_expressions: list[LabelRequirement] = Field(default_factory=list, max_length=32)
    """Further clauses."""
