"""What a pod requires of a node: resources, labels, tolerations and ports."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import orjson

from swarmbid.auction.problem import Resources
from swarmbid.kube.objects import Json, dig, dumps, without_empty
from swarmbid.scheduling.selectors import matches_labels

Port = tuple[str, str, int]  # address ("" for all), protocol and number
NodeTerms = list[Json]  # nodeSelectorTerms: a node must meet one of them

REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"


@dataclass(frozen=True, slots=True)
class Constraints:
    node_selector: Mapping[str, str]
    affinity: Sequence[NodeTerms]  # a node must meet each
    tolerations: Sequence[Json]
    ports: frozenset[Port]
    apart: Sequence[str]  # topology keys on which the replicas must all differ
    volumes: Sequence[NodeTerms]  # where the volumes of every replica are
    replica_volumes: Sequence[Sequence[NodeTerms]]  # the same for the first replicas' own volumes


@dataclass(frozen=True, slots=True)
class PodRequirements:
    requests: Resources
    constraints: str = ""  # as JSON, the form in which they are stored, announced and compared

    @property
    def rules(self) -> Constraints:
        return _parse(self.constraints)

    @property
    def follows_volume(self) -> bool:
        return bool(self.rules.volumes or any(self.rules.replica_volumes))


@lru_cache(maxsize=1024)
def _parse(text: str) -> Constraints:
    fields = orjson.loads(text or "{}")
    return Constraints(
        node_selector=fields.get("nodeSelector", {}),
        affinity=fields.get("affinity", ()),
        tolerations=fields.get("tolerations", ()),
        ports=frozenset(map(tuple, fields.get("ports", ()))),
        apart=fields.get("apart", ()),
        volumes=fields.get("volumes", ()),
        replica_volumes=fields.get("replicaVolumes", ()),
    )


def constraints_of(
    template: Json, runtime_class: Json, volumes: list[NodeTerms], replica_volumes: list[list[NodeTerms]]
) -> str:
    spec = template.get("spec") or {}
    scheduling = runtime_class.get("scheduling") or {}
    terms = dig(spec, "affinity", "nodeAffinity", REQUIRED, "nodeSelectorTerms")
    fields = without_empty(
        {
            "nodeSelector": (spec.get("nodeSelector") or {}) | (scheduling.get("nodeSelector") or {}),
            "affinity": [] if terms is None else [terms],
            "tolerations": (spec.get("tolerations") or []) + (scheduling.get("tolerations") or []),
            "ports": sorted(host_ports(spec)),
            "apart": _keys_kept_apart(template),
            "volumes": volumes,
            "replicaVolumes": replica_volumes if any(replica_volumes) else [],
        }
    )
    return dumps(fields) if fields else ""


def host_ports(spec: Json) -> frozenset[Port]:
    sidecars = [each for each in spec.get("initContainers") or () if each.get("restartPolicy") == "Always"]
    ports = set()
    for container in (*sidecars, *(spec.get("containers") or ())):
        for port in container.get("ports") or ():
            number = port.get("hostPort") or (spec.get("hostNetwork") and port.get("containerPort"))
            if number:
                address = port.get("hostIP") or ""
                ports.add(
                    ("" if address == "0.0.0.0" else address, port.get("protocol") or "TCP", int(number))
                )
    return frozenset(ports)


def ports_clash(wanted: frozenset[Port], taken: frozenset[Port]) -> bool:
    return any(
        one[1:] == other[1:] and (not one[0] or not other[0] or one[0] == other[0])
        for one in wanted
        for other in taken
    )


def _keys_kept_apart(template: Json) -> list[str]:
    labels = dig(template, "metadata", "labels") or {}
    terms = dig(template, "spec", "affinity", "podAntiAffinity", REQUIRED) or ()
    return sorted(
        {
            str(term["topologyKey"])
            for term in terms
            if term.get("labelSelector") is not None and matches_labels(term["labelSelector"], labels)
        }
    )
