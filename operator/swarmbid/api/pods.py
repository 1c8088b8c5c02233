"""The parts of Kubernetes' own types that an app embeds.

Of a pod template only what the auction reads is checked. The rest is kept as written, and is judged by the
API server when the workload is created.
"""

from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from swarmbid.api.fields import NO_NULLS, LabelKey, Labels, LabelValue, Name, Quantity, Spec, rule, rules

_NO_NODE_NAME = "a template may not set nodeName: the auction chooses where its pods run"
_VALUES_FIT_OPERATOR = "In and NotIn need values; Exists and DoesNotExist take none"


class _Open(Spec):
    model_config = ConfigDict(extra="allow")


class ContainerResources(_Open):
    """A container's requests and limits."""

    requests: Annotated[dict[str, Quantity], NO_NULLS] | None = None
    """What it needs."""
    limits: Annotated[dict[str, Quantity], NO_NULLS] | None = None
    """What it may use. A limit stands in for a missing request."""


class Container(_Open):
    """A container, as in a pod."""

    name: Name
    """Its name."""
    resources: ContainerResources | None = None
    """Its requests and limits."""


class PodSpec(_Open):
    """A pod's spec."""

    model_config = ConfigDict(json_schema_extra=rules(rule("!has(self.nodeName)", _NO_NODE_NAME)))

    containers: list[Container] = Field(min_length=1)
    """Its containers."""
    init_containers: list[Container] | None = None
    """Its init containers and sidecars."""
    resources: ContainerResources | None = None
    """Requests and limits of the pod as a whole."""
    restart_policy: Literal["Always", "OnFailure", "Never"] | None = None
    """Always, the default, makes a Deployment; the others make a Job."""
    node_name: str | None = None
    """Not allowed."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.node_name is not None:
            raise ValueError(_NO_NODE_NAME)
        return self


class PodTemplate(Spec):
    """A pod template, as in a Deployment."""

    metadata: dict[str, Any] | None = None
    """The pods' labels and annotations."""
    spec: PodSpec
    """The pods' spec. Fields that are not listed here are kept as written."""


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
