"""Required pod affinity and anti-affinity, turned into rules that an auction and an agent can check.

An agent sees only its own nodes, but a zone may span capacities. So terms about pods that already run are
resolved here, into node selector terms. Terms between microservices that are auctioned together become
colocate groups, and rules by name that the agent applies when it packs them.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple, Protocol

import orjson

from swarmbid.api.names import CAPACITY_LABEL
from swarmbid.kube.objects import Json, dumps
from swarmbid.scheduling.node import Node
from swarmbid.scheduling.pod_constraints import PodRequirements
from swarmbid.scheduling.pod_terms import can_evaluate, required_terms, selects

_MAX_SHARED_DOMAINS = 8


class PodInfo(NamedTuple):
    """A pod that has a node."""

    uid: str
    namespace: str
    labels: Mapping[str, str]
    node: str
    anti_affinity: str  # from `anti_affinity_of`


class Topology(Protocol):
    def all_nodes(self) -> Mapping[str, Node]:
        """Every node, by name."""

    def bound_pods(self, *, only_with_anti_affinity: bool) -> Iterable[PodInfo]:
        """The pods that have a node and are not being deleted."""


class Member(NamedTuple):
    """A microservice of the app."""

    labels: Mapping[str, str]
    pod_spec: Json
    pods: Collection[str]  # the UIDs of its bound pods


@dataclass(frozen=True)
class AffinityRules:
    """One way to meet the terms."""

    colocate: tuple[tuple[str, ...], ...] = ()
    constraints: Mapping[str, Json] = field(default_factory=dict)  # to add, by microservice
    exact: bool = True  # no allocation that meets the terms is excluded

    def added_to(self, name: str, requirements: PodRequirements) -> PodRequirements:
        fields = self.constraints.get(name)
        return requirements.with_constraints(fields) if fields else requirements


def anti_affinity_of(pod_spec: Json) -> str:
    terms = required_terms(pod_spec, "podAntiAffinity")
    return dumps(terms) if terms else ""


def has_pod_affinity(pod_spec: Json) -> bool:
    return bool(required_terms(pod_spec, "podAffinity") or required_terms(pod_spec, "podAntiAffinity"))


def affinity_rules(
    namespace: str, members: Mapping[str, Member], auctioned: Collection[str], topology: Topology
) -> list[AffinityRules]:
    """The ways to meet the auctioned microservices' terms, in the order to try. There is at least one."""
    names = [name for name in members if name in auctioned]
    has_terms = any(has_pod_affinity(members[name].pod_spec) for name in names)
    # The auctioned microservices' own pods are about to be replaced, or else stay where they are.
    own = {uid for name in names for uid in members[name].pods}
    pods = [pod for pod in topology.bound_pods(only_with_anti_affinity=not has_terms) if pod.uid not in own]
    if not has_terms and not pods:
        return [AffinityRules()]

    resolver = _Resolver(namespace, members, names, pods, topology.all_nodes())
    for name in names:
        resolver.add_affinity(name)
        resolver.add_anti_affinity(name)
    return list(resolver.alternatives())


class _Resolver:
    def __init__(
        self,
        namespace: str,
        members: Mapping[str, Member],
        auctioned: Sequence[str],
        pods: Sequence[PodInfo],
        nodes: Mapping[str, Node],
    ) -> None:
        self._namespace, self._members, self._auctioned = namespace, members, auctioned
        self._pods, self._nodes = pods, nodes
        self._clauses: dict[str, list[Json]] = {name: [] for name in auctioned}
        self._near: list[tuple[str, str, str]] = []  # a microservice, a topology key, and its target
        self._away: set[tuple[str, str, str]] = set()

    def add_affinity(self, name: str) -> None:
        for term in required_terms(self._members[name].pod_spec, "podAffinity"):
            key = term["topologyKey"]
            if not can_evaluate(term):
                continue
            # The app's own pods come first: they are sure to exist, and to move with it.
            targets = [each for each in self._matching_members(name, term) if self._has_no_node_yet(each)]
            domains = self._domains(key, self._matching_pods(name, term))
            if others := [each for each in targets if each != name]:
                self._near.append((name, key, others[0]))
                self._clauses[name].append({"key": key, "operator": "Exists"})
            elif targets and not domains:  # kube-scheduler lets the first replica start a domain
                self._near.append((name, key, name))
                self._clauses[name].append({"key": key, "operator": "Exists"})
            else:
                self._clauses[name].append({"key": key, "operator": "In", "values": domains})

    def add_anti_affinity(self, name: str) -> None:
        member = self._members[name]
        for term in filter(can_evaluate, required_terms(member.pod_spec, "podAntiAffinity")):
            key = term["topologyKey"]
            self._exclude(name, key, self._matching_pods(name, term))
            for other in self._matching_members(name, term):
                if other != name and other in self._auctioned:
                    self._away |= {(name, key, other), (other, key, name)}
        for pod in self._pods:
            for term in _parse(pod.anti_affinity):
                if selects(term, pod.namespace, pod.labels, self._namespace, member.labels):
                    self._exclude(name, term["topologyKey"], [pod])

    def alternatives(self) -> Iterator[AffinityRules]:
        """Targets and followers on one capacity; then together in each domain that spans capacities."""
        pairs = [(name, key, target) for name, key, target in self._near if name != target]
        domains = {key: self._capacities_by_domain(key) for _, key, _ in pairs}
        # Where all nodes are in one domain, every allocation meets the term.
        pairs = [pair for pair in pairs if len(domains[pair[1]]) > 1]
        shared = sorted(
            {(key, value) for _, key, _ in pairs for value, among in domains[key].items() if len(among) > 1}
        )
        yield self._rules(pairs, {}, exact=not shared)
        for key, value in shared[:_MAX_SHARED_DOMAINS]:
            loose = [pair for pair in pairs if pair[1] == key and pair[2] in self._auctioned]
            clause = {"key": key, "operator": "In", "values": [value]}
            confined = {each: clause for name, _, target in loose for each in (name, target)}
            if confined:
                yield self._rules([pair for pair in pairs if pair not in loose], confined, exact=False)

    def _rules(
        self, colocated: Sequence[tuple[str, str, str]], confined: Mapping[str, Json], *, exact: bool
    ) -> AffinityRules:
        constraints = {}
        for name, clauses in self._clauses.items():
            fields = {
                "podClauses": [*clauses, *([confined[name]] if name in confined else ())],
                "near": [[key, target] for each, key, target in self._near if each == name],
                "away": [[key, other] for each, key, other in sorted(self._away) if each == name],
            }
            constraints[name] = {kind: rules for kind, rules in fields.items() if rules}
        return AffinityRules(tuple((name, target) for name, _, target in colocated), constraints, exact)

    def _exclude(self, name: str, key: str, pods: Iterable[PodInfo]) -> None:
        if not (domains := self._domains(key, pods)):
            return
        for clause in self._clauses[name]:
            if (clause["key"], clause["operator"]) == (key, "NotIn"):
                clause["values"] = sorted({*clause["values"], *domains})
                return
        self._clauses[name].append({"key": key, "operator": "NotIn", "values": domains})

    def _has_no_node_yet(self, name: str) -> bool:
        return name in self._auctioned or not self._members[name].pods

    def _matching_members(self, name: str, term: Json) -> list[str]:
        namespace, labels = self._namespace, self._members[name].labels
        members = self._members.items()
        return [name for name, other in members if selects(term, namespace, labels, namespace, other.labels)]

    def _matching_pods(self, name: str, term: Json) -> Iterator[PodInfo]:
        labels = self._members[name].labels
        return (
            pod for pod in self._pods if selects(term, self._namespace, labels, pod.namespace, pod.labels)
        )

    def _domains(self, key: str, pods: Iterable[PodInfo]) -> list[str]:
        nodes = (self._nodes.get(pod.node) for pod in pods)
        return sorted({node.labels[key] for node in nodes if node and key in node.labels})

    def _capacities_by_domain(self, key: str) -> dict[str, set[str]]:
        domains: dict[str, set[str]] = {}
        for node in self._nodes.values():
            if key in node.labels and CAPACITY_LABEL in node.labels:
                domains.setdefault(node.labels[key], set()).add(node.labels[CAPACITY_LABEL])
        return domains


@lru_cache(maxsize=1024)
def _parse(anti_affinity: str) -> list[Json]:
    return list(filter(can_evaluate, orjson.loads(anti_affinity or "[]")))
