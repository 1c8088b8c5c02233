"""Models of the fields that planning reads from built-in kinds. No API server has validated a file."""

from typing import Annotated

from pydantic import Field

from swarmbid.api.fields import WHOLE, Name
from swarmbid.api.pods import Container, NodeSelector, Open, PodSpec, PodToleration, Quantities, Texts
from swarmbid.workloads.registry import KINDS

_Count = Annotated[int, Field(ge=0, le=100_000), WHOLE]


class _Metadata(Open):
    name: str | None = None
    namespace: Name | None = None
    labels: Texts | None = None
    annotations: Texts | None = None


class _NamedMetadata(_Metadata):
    name: str


class _Named(Open):
    metadata: _NamedMetadata


class _Template(Open):
    metadata: _Metadata | None = None
    spec: PodSpec


class _WorkloadSpec(Open):
    replicas: _Count | None = None
    parallelism: _Count | None = None
    completions: _Count | None = None
    template: _Template


class _Workload(Open):
    metadata: _Metadata
    spec: _WorkloadSpec


class _JobTemplate(Open):
    spec: _WorkloadSpec


class _SpecWithJobTemplate(Open):
    job_template: _JobTemplate


class _WithJobTemplate(Open):
    metadata: _Metadata
    spec: _SpecWithJobTemplate


class _PriorityClass(_Named):
    value: Annotated[int, WHOLE] = 0


class _Port(Open):
    container_port: _Count | None = None
    host_port: _Count | None = None
    host_ip: str | None = Field(default=None, alias="hostIP")
    protocol: str | None = None


class _RunningContainer(Container):
    ports: list[_Port] | None = None


class _RunningPodSpec(PodSpec):
    priority: Annotated[int, WHOLE] | None = None
    containers: list[_RunningContainer]  # type: ignore[assignment]
    init_containers: list[_RunningContainer] | None = None  # type: ignore[assignment]


class _DaemonTemplate(Open):
    metadata: _Metadata | None = None
    spec: _RunningPodSpec


class _DaemonSetSpec(Open):
    template: _DaemonTemplate


class _DaemonSet(Open):
    metadata: _Metadata
    spec: _DaemonSetSpec


class _ContainerStatus(Open):
    name: str
    allocated_resources: Quantities | None = None


class _PodStatus(Open):
    container_statuses: list[_ContainerStatus] | None = None
    init_container_statuses: list[_ContainerStatus] | None = None


class _Pod(_Named):
    spec: _RunningPodSpec
    status: _PodStatus | None = None


class _Taint(Open):
    key: str


class _NodeSpec(Open):
    taints: list[_Taint] | None = None


class _NodeStatus(Open):
    allocatable: Quantities | None = None
    capacity: Quantities | None = None
    conditions: list[Texts] | None = None


class _Node(_Named):
    spec: _NodeSpec | None = None
    status: _NodeStatus | None = None


class _Limit(Open):
    min: Quantities | None = None
    max: Quantities | None = None
    default: Quantities | None = None
    default_request: Quantities | None = None


class _LimitRangeSpec(Open):
    limits: list[_Limit] | None = None


class _LimitRange(_Named):
    spec: _LimitRangeSpec | None = None


class _VolumeAffinity(Open):
    required: NodeSelector | None = None


class _VolumeSpec(Open):
    capacity: Quantities | None = None
    node_affinity: _VolumeAffinity | None = None


class _Volume(_Named):
    spec: _VolumeSpec | None = None


class _TopologyClause(Open):
    key: str
    values: list[str]


class _Topology(Open):
    match_label_expressions: list[_TopologyClause]


class _StorageClass(_Named):
    allowed_topologies: list[_Topology] | None = None


class _Overhead(Open):
    pod_fixed: Quantities | None = None


class _Scheduling(Open):
    node_selector: Texts | None = None
    tolerations: list[PodToleration] | None = None


class _RuntimeClass(_Named):
    overhead: _Overhead | None = None
    scheduling: _Scheduling | None = None


class _Cel(Open):
    expression: str


class _DeviceSelector(Open):
    cel: _Cel | None = None


class _DeviceClassSpec(Open):
    extended_resource_name: str | None = None
    selectors: list[_DeviceSelector] | None = None


class _DeviceClass(_Named):
    spec: _DeviceClassSpec | None = None


class _ResourceSliceSpec(Open):
    driver: str
    node_name: str | None = None
    node_selector: NodeSelector | None = None
    devices: list[Open] | None = None


class _ResourceSlice(_Named):
    spec: _ResourceSliceSpec


class _ConfigMap(_Named):
    data: Texts | None = None


_BY_FIRST_FIELD: dict[str, type[Open]] = {"template": _Workload, "jobTemplate": _WithJobTemplate}

NATIVE_MODELS: dict[str, type[Open]] = {
    **{name: _BY_FIRST_FIELD[kind.template_path[1]] for name, kind in KINDS.items()},
    "DaemonSet": _DaemonSet,
    "PriorityClass": _PriorityClass,
    "ConfigMap": _ConfigMap,
    "Pod": _Pod,
    "Node": _Node,
    "LimitRange": _LimitRange,
    "PersistentVolume": _Volume,
    "PersistentVolumeClaim": _Named,
    "StorageClass": _StorageClass,
    "RuntimeClass": _RuntimeClass,
    "DeviceClass": _DeviceClass,
    "ResourceSlice": _ResourceSlice,
}
