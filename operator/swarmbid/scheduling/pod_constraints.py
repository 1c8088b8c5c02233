"""What a pod requires of a node: resources, labels, tolerations and ports."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import orjson

from swarmbid.auction.model.problem import Resources
from swarmbid.kube.objects import Json, dig, dumps, without_empty
from swarmbid.scheduling.pod_terms import REQUIRED

Port = tuple[str, str, int]  # address ("" for all), protocol and number
NodeTerms = list[Json]  # nodeSelectorTerms: a node must meet one of them

# Admission gives every pod tolerations for these, and they let it onto no node.
_TOLERATED_BY_DEFAULT = ("node.kubernetes.io/not-ready", "node.kubernetes.io/unreachable")
_BY_OTHER_PODS = ("podClauses", "near")


class Spread(NamedTuple):
    """A hard topology spread constraint on a microservice's own pods."""

    key: str
    max_skew: int
    min_domains: int
    reach: int = 0  # a capacity that hosts all replicas must have this many domains
    honors_taints: bool = False
    ignores_affinity: bool = False
    in_cluster: int = 0  # with `ignores_affinity`: the domains of all nodes, if one capacity has all replicas


@dataclass(frozen=True, slots=True)
class Constraints:
    node_selector: Mapping[str, str]
    affinity: Sequence[NodeTerms]  # a node must meet each
    tolerations: Sequence[Json]
    ports: frozenset[Port]
    apart: Sequence[str]  # topology keys on which the replicas must all differ
    volumes: Sequence[NodeTerms]  # where the volumes of every replica are
    replica_volumes: Sequence[Sequence[NodeTerms]]  # the same for the first replicas' own volumes
    # The rest is derived for one auction. It is announced, but never recorded.
    spread: Sequence[Spread]
    preempts_below: int  # kube-scheduler evicts pods of lower priority for it
    pod_clauses: Sequence[Json]  # node selector clauses that follow from where other pods run
    near: Sequence[Sequence[str]]  # a topology key, and the microservice whose domain it must share
    away: Sequence[Sequence[str]]  # the same, for one whose domains it must keep out of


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

    def extended(self, tolerations: Iterable[Json]) -> "PodRequirements":
        """With the tolerations that admission adds."""
        rules, added = self.rules, {}
        for each in tolerations:
            if each.get("key") not in _TOLERATED_BY_DEFAULT and each not in rules.tolerations:
                added[dumps(each)] = each
        fields = {"tolerations": [*rules.tolerations, *(added[text] for text in sorted(added))]}
        return self.with_constraints(fields) if added else self

    def with_constraints(self, fields: Json) -> "PodRequirements":
        """With these fields of the JSON form replaced. An empty one is removed."""
        merged = {
            name: value for name, value in (orjson.loads(self.constraints or "{}") | fields).items() if value
        }
        return PodRequirements(self.requests, dumps(merged) if merged else "")

    def without_pod_affinity(self) -> "PodRequirements":
        """Anti-affinity between the auctioned microservices stays, since it needs no other pod."""
        has_some = self.rules.pod_clauses or self.rules.near
        return self.with_constraints(dict.fromkeys(_BY_OTHER_PODS)) if has_some else self


@lru_cache(maxsize=1024)
def _parse(text: str) -> Constraints:
    fields = orjson.loads(text or "{}")
    policies = fields.get("spreadPolicies", {})  # apart from the rules, which earlier agents read too
    return Constraints(
        node_selector=fields.get("nodeSelector", {}),
        affinity=fields.get("affinity", ()),
        tolerations=fields.get("tolerations", ()),
        ports=frozenset(map(tuple, fields.get("ports", ()))),
        apart=fields.get("apart", ()),
        volumes=fields.get("volumes", ()),
        replica_volumes=fields.get("replicaVolumes", ()),
        spread=[Spread(*rule, *policies.get(rule[0], ())) for rule in fields.get("spread", ())],
        preempts_below=fields.get("preemptsBelow", 0),
        pod_clauses=fields.get("podClauses", ()),
        near=fields.get("near", ()),
        away=fields.get("away", ()),
    )


def constraints_of(
    spec: Json,
    runtime_class: Json,
    apart: list[str],
    volumes: list[NodeTerms],
    replica_volumes: list[list[NodeTerms]],
) -> str:
    scheduling = runtime_class.get("scheduling") or {}
    terms = dig(spec, "affinity", "nodeAffinity", REQUIRED, "nodeSelectorTerms")
    fields = without_empty(
        {
            "nodeSelector": (spec.get("nodeSelector") or {}) | (scheduling.get("nodeSelector") or {}),
            "affinity": [] if terms is None else [terms],
            "tolerations": (spec.get("tolerations") or []) + (scheduling.get("tolerations") or []),
            "ports": sorted(host_ports(spec)),
            "apart": apart,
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
