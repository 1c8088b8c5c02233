"""Helpers for reading Kubernetes objects as plain JSON."""

import hashlib
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, Protocol

import orjson

if TYPE_CHECKING:
    from pydantic import BaseModel

Json = dict[str, Any]
Key = tuple[str, str]  # namespace ("" at cluster scope) and name


class Lookup(Protocol):
    """Objects by kind: a cluster's caches, or the files given to `plan`."""

    def get(self, kind: str, namespace: str, name: str) -> Json | None:
        """The named object; `namespace` is empty at cluster scope."""

    def all(self, kind: str, namespace: str) -> Iterable[Json]:
        """Every object of the kind in the namespace."""


def dig(value: Any, *path: str) -> Any:
    """The value at `path`, or None where a step is missing."""
    for step in path:
        if not isinstance(value, dict):
            return None
        value = value.get(step)
    return value


def key_of(body: Json) -> Key:
    return body["metadata"].get("namespace", ""), body["metadata"]["name"]


def uid_of(body: Json) -> str:
    return str(body["metadata"]["uid"])


def version_of(body: Json) -> int:
    return int(body["metadata"]["resourceVersion"])


def labels_of(body: Json) -> dict[str, str]:
    return body["metadata"].get("labels") or {}


def annotations_of(body: Json) -> dict[str, str]:
    return body["metadata"].get("annotations") or {}


def status_of(body: Json) -> Json:
    return body.get("status") or {}


def is_deleting(body: Json) -> bool:
    return "deletionTimestamp" in body["metadata"]


def owner_of(body: Json) -> Json | None:
    """The reference to the object's controller, or else to its first owner."""
    owners = body["metadata"].get("ownerReferences") or ()
    return next((owner for owner in owners if owner.get("controller")), owners[0] if owners else None)


def owner_uid(body: Json) -> str | None:
    owner = owner_of(body)
    return owner["uid"] if owner else None


def has_finished(pod: Json) -> bool:
    return status_of(pod).get("phase") in ("Succeeded", "Failed")


def condition_of(status: Json, kind: str) -> Json:
    """The condition of that type in a built-in object's status; empty if there is none."""
    return next((each for each in status.get("conditions") or () if each.get("type") == kind), {})


def dumps(value: Any) -> str:
    """Compact JSON in which equal values give equal text."""
    return orjson.dumps(value, option=orjson.OPT_SORT_KEYS).decode()


def digest(value: Any, length: int = 10) -> str:
    return hashlib.sha256(dumps(value).encode()).hexdigest()[:length]


def without_empty(fields: Mapping[str, Any]) -> Json:
    """The fields that are not None, and not an empty string, list or map."""
    return {name: value for name, value in fields.items() if value not in (None, "", [], {})}


def timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def end_of_second(stamp: str) -> float:
    """The latest that a timestamp may mean, as it is rounded down to the second."""
    return seconds_of(stamp) + 1


def seconds_of(stamp: str) -> float:
    return datetime.fromisoformat(stamp).timestamp()


def to_json(model: "BaseModel") -> Json:
    return model.model_dump(by_alias=True, exclude_none=True)
