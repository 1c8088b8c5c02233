"""What pods and other objects count against a namespace's ResourceQuotas."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from swarmbid.api.quantity import format_amount, parse_amount
from swarmbid.auction.model.problem import Resources
from swarmbid.auction.model.quantities import in_bytes
from swarmbid.kube.objects import Json, Key, dig, key_of
from swarmbid.scheduling.requests import EPHEMERAL_STORAGE, effective_requests
from swarmbid.scheduling.selectors import matches_labels


class QuotaUsage(NamedTuple):
    """Objects that are still to be created."""

    amounts: Resources  # by the names that a ResourceQuota uses
    scopes: Mapping[str, str]  # the scopes that the pods are in; only PriorityClass has a value


@dataclass(frozen=True, slots=True)
class ResourceQuota:
    key: Key
    version: str
    hard: Resources
    used: Resources
    scopes: tuple[Json, ...]

    @classmethod
    def from_json(cls, body: Json) -> "ResourceQuota":
        scopes = [{"key": scope, "operator": "Exists"} for scope in dig(body, "spec", "scopes") or ()]
        clauses = dig(body, "spec", "scopeSelector", "matchExpressions") or ()
        scopes += [clause | {"key": clause["scopeName"]} for clause in clauses]
        hard, used = _amounts(dig(body, "spec", "hard")), _amounts(dig(body, "status", "used"))
        return cls(key_of(body), body["metadata"].get("resourceVersion", ""), hard, used, tuple(scopes))

    def shortfall(
        self, wanted: Iterable[QuotaUsage], promised: Iterable[QuotaUsage], replaced: Sequence[Resources] = ()
    ) -> str:
        """Why `wanted` does not fit beside what is used and `promised`; empty if it does.

        `replaced` has the requests of the pods that will go. Their limits are not known, and not checked.
        """
        mine, others = list(filter(self._applies, wanted)), list(filter(self._applies, promised))
        freed = [pod_usage({}, requests, 1) for requests in replaced]
        for name, limit in self.hard.items():
            need = _total(mine, name) - _total(freed, name)
            left = max(limit - self.used.get(name, 0) - _total(others, name), 0)
            if need > left and not (freed and name.startswith("limits.")):
                needed, free, hard = (format_amount(_unit(name), amount) for amount in (need, left, limit))
                return f"{name}={needed}, and ResourceQuota {self.key[1]} has {free} of {hard} left"
        return ""

    def room_for(self, one_pod: QuotaUsage) -> float:
        """How many more such pods it admits."""
        needs = one_pod.amounts if self._applies(one_pod) else {}
        left = {name: max(limit - self.used.get(name, 0), 0) for name, limit in self.hard.items()}
        return min((left[name] // needs[name] for name in left if needs.get(name)), default=math.inf)

    def _applies(self, usage: QuotaUsage) -> bool:
        return matches_labels({"matchExpressions": self.scopes}, usage.scopes)


def pod_usage(pod_spec: Json, requests: Resources, count: int) -> QuotaUsage:
    amounts = {"pods": 1, "count/pods": 1}
    for name, amount in requests.items():
        name = EPHEMERAL_STORAGE if name == "storage" else name
        amounts |= {name: amount, f"requests.{name}": amount}
    limits = _limits(pod_spec)
    for name, amount in limits.items():
        amounts[f"limits.{EPHEMERAL_STORAGE if name == 'storage' else name}"] = amount
    scopes = {
        "NotTerminating" if pod_spec.get("activeDeadlineSeconds") is None else "Terminating": "",
        "NotBestEffort" if {"cpu", "memory"} & {*requests, *limits} else "BestEffort": "",
    }
    if priority_class := pod_spec.get("priorityClassName"):
        scopes["PriorityClass"] = priority_class
    return QuotaUsage({name: amount * count for name, amount in amounts.items()}, scopes)


def claim_usage(storage_class: str, size: int) -> QuotaUsage:
    amounts = {"persistentvolumeclaims": 1, "requests.storage": size}
    of_class = {f"{storage_class}.storageclass.storage.k8s.io/{name}": each for name, each in amounts.items()}
    return QuotaUsage(amounts | of_class | {"count/persistentvolumeclaims": 1}, {})


def _total(usage: Iterable[QuotaUsage], name: str) -> int:
    return sum(each.amounts.get(name, 0) for each in usage)


def _limits(pod_spec: Json) -> Resources:
    """Limits add up in the same way as requests."""

    def only_limits(holder: Json) -> Json:
        return holder | {"resources": {"requests": dig(holder, "resources", "limits")}}

    containers = {
        kind: list(map(only_limits, pod_spec.get(kind) or ())) for kind in ("containers", "initContainers")
    }
    return effective_requests(only_limits(pod_spec) | containers)


def _unit(name: str) -> str:
    resource = name.rpartition("requests.")[2].removeprefix("limits.")
    return resource if resource == "cpu" or in_bytes(resource) else "count/objects"


def _amounts(quantities: Json | None) -> dict[str, int]:
    return {name: parse_amount(_unit(name), quantity) for name, quantity in (quantities or {}).items()}
