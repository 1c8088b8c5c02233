"""Reads the status of an app or a Capacity into its model."""

import copy
from typing import Any, TypeVar

from pydantic import ValidationError

from swarmbid.api.status import AppStatus, CapacityStatus
from swarmbid.kube.objects import Json, status_of

_Status = TypeVar("_Status", AppStatus, CapacityStatus)


def parse_status(model: type[_Status], body: Json) -> _Status:
    """The object's status, without the fields and values that only a later release knows."""
    status = status_of(body)
    try:
        return model.model_validate(status)
    except ValidationError as error:
        status = copy.deepcopy(status)
        for *path, field in (problem["loc"] for problem in error.errors()):
            parent: Any = status
            for step in path:
                parent = parent[step]
            parent[field] = None
        return model.model_validate(status)
