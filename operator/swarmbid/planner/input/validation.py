"""Checks the objects in files as the API server would, as far as planning depends on them."""

from difflib import get_close_matches
from typing import Annotated, Any, Generic, Literal, TypeVar

from pydantic import BaseModel, Field, ValidationError

from swarmbid.api.app import AppSpec
from swarmbid.api.capacity import CapacitySpec
from swarmbid.api.crd import MAX_APP_NAME_LENGTH
from swarmbid.api.errors import problems, shown
from swarmbid.api.fields import NO_NULLS, LabelKey, LabelValue, Name, ObjectName, Spec
from swarmbid.api.names import API_VERSION, GROUP
from swarmbid.api.pods import Texts
from swarmbid.planner.errors import Failure
from swarmbid.planner.input.builtin_models import NATIVE_MODELS
from swarmbid.planner.input.kubectl_yaml import Repeated
from swarmbid.planner.input.loader import Manifest
from swarmbid.workloads.registry import KINDS

_Model = TypeVar("_Model", bound=BaseModel)
_SpecModel = TypeVar("_SpecModel", bound=Spec)


class Metadata(Spec):
    name: ObjectName
    namespace: Name | None = None
    labels: Annotated[dict[LabelKey, LabelValue], NO_NULLS] | None = None
    annotations: Texts | None = None
    # The API server sets the rest.
    generate_name: Any = None
    uid: Any = None
    resource_version: Any = None
    generation: Any = None
    self_link: Any = None
    creation_timestamp: Any = None
    deletion_timestamp: Any = None
    deletion_grace_period_seconds: Any = None
    owner_references: Any = None
    finalizers: Any = None
    managed_fields: Any = None


class _AppMetadata(Metadata):
    name: Annotated[ObjectName, Field(max_length=MAX_APP_NAME_LENGTH)]


class _Ours(Spec, Generic[_SpecModel]):
    api_version: Literal["swarmbid.io/v1alpha1"]
    kind: str
    metadata: Metadata
    spec: _SpecModel
    status: Any = None


class CapacityObject(_Ours[CapacitySpec]):
    pass


class AppObject(_Ours[AppSpec]):
    metadata: _AppMetadata


_OUR_KINDS = {"capacity": "Capacity", "microserviceapp": "MicroserviceApp"}


def is_ours(manifest: Manifest) -> bool:
    """Whether it is meant to be a Capacity or a MicroserviceApp. Raises Failure for a misspelt kind."""
    group = manifest.group or str(manifest.body.get("apiVersion") or "")
    if manifest.kind in _OUR_KINDS.values():
        return group == GROUP or not manifest.group or bool(get_close_matches(group, [GROUP], cutoff=0.75))
    if group == GROUP:
        near = get_close_matches(manifest.kind[:63].lower(), _OUR_KINDS, n=1)
        hint = f"did you mean {_OUR_KINDS[near[0]]}?" if near else "it has Capacity and MicroserviceApp"
        raise Failure(manifest.says(f"kind: {shown(manifest.kind)} is not in {API_VERSION}; {hint}"))
    return False


def is_workload(manifest: Manifest) -> bool:
    """Whether a `workloadRef` can name it."""
    return manifest.kind in KINDS and KINDS[manifest.kind].resource.group == manifest.group


def checked(manifest: Manifest, model: type[_Model]) -> _Model:
    """One of our objects as its model. Raises Failure."""
    if path := _repeated_key({name: manifest.body.get(name) for name in ("metadata", "spec")}):
        raise Failure(manifest.says(f"{path.removeprefix('.')}: is written twice"))
    return _validated(manifest, model)


def check_native(manifest: Manifest) -> None:
    """Raises Failure if one of Kubernetes' own objects is malformed where planning reads it."""
    if model := NATIVE_MODELS.get(manifest.kind):
        _validated(manifest, model)


def _validated(manifest: Manifest, model: type[_Model]) -> _Model:
    try:
        return model.model_validate(manifest.body)
    except ValidationError as error:
        raise Failure(*map(manifest.says, problems(error, model, root=""))) from None


def _repeated_key(value: Any) -> str:
    if isinstance(value, Repeated):
        return f".{value.key}"
    for step, child in value.items() if isinstance(value, dict) else enumerate(value):
        if isinstance(child, dict | list) and (rest := _repeated_key(child)):
            return f"[{step}]{rest}" if isinstance(step, int) else f".{step}{rest}"
    return ""
