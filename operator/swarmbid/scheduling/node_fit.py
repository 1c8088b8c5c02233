"""A capacity's nodes, and whether pods fit on them one by one."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence, ValuesView
from dataclasses import dataclass
from itertools import chain, islice
from typing import NamedTuple

from swarmbid.auction.model.problem import Resources
from swarmbid.auction.model.quantities import describe
from swarmbid.kube.objects import Json
from swarmbid.scheduling.node import Node, claims_of
from swarmbid.scheduling.pod_constraints import PodRequirements, Port, Spread, ports_clash
from swarmbid.scheduling.selectors import matches_a_term, tolerates
from swarmbid.scheduling.volumes import bind_free_volumes

Hosts = dict[str, list[str]]  # by microservice, the node of each replica

_MOST_SKEW_CHECKED = 512  # replicas; each check counts them all
_AFFINITY = "ruled out by its pod affinity"
_ANTI_AFFINITY = "ruled out by pod anti-affinity"


@dataclass(frozen=True, slots=True)
class PodSet:
    """The pods of one microservice."""

    requirements: PodRequirements
    replicas: int
    running_on: tuple[str, ...] = ()  # the node of each replica that is there already and can stay


class NodeInfo(NamedTuple):
    """It never changes, so copies of a pool share those of the nodes that they leave alone."""

    node: Node
    free: Resources
    pods: int
    ports: frozenset[Port] = frozenset()

    def less(self, requests: Resources, ports: frozenset[Port], count: int) -> "NodeInfo":
        free = dict(self.free)
        for name, amount in requests.items():
            free[name] = free.get(name, 0) - amount * count
        return NodeInfo(self.node, free, self.pods - count, self.ports | ports)

    def emptiness(self, requirements: PodRequirements) -> float:
        """The node's score with such a pod on it, like kube-scheduler's default LeastAllocated."""
        return sum(
            (self.free.get(name, 0) - requirements.requests.get(name, 0)) / self.node.allocatable.get(name, 1)
            for name in ("cpu", "memory")
        )

    def space_for(self, requirements: PodRequirements) -> int:
        count = self.pods
        for name, amount in requirements.requests.items():
            if amount and (most := self.free.get(name, 0) // amount) < count:
                count = most
        if requirements.constraints and requirements.rules.ports:
            count = 0 if ports_clash(requirements.rules.ports, self.ports) else min(count, 1)
        return max(count, 0)


class NodePool:
    """The nodes of one capacity, with the room left on each."""

    def __init__(self, nodes: Iterable[Node], tolerations: Sequence[Json] = ()) -> None:
        self._tolerations = tolerations
        self._volumes: Mapping[str, str] = {}  # the free volumes that placed pods will take, by claim
        ordered = sorted(nodes, key=lambda node: node.name)
        self._infos = {n.name: NodeInfo(n, dict(n.allocatable), n.pod_limit, n.ports) for n in ordered}
        self._domains: dict[tuple[str, str, bool], frozenset[str]] = {}  # the last: only where a pod may go
        self._idle: list[NodePool] = []  # filled on first use, for all copies
        # By resource and amount, how many of the first nodes have less. Room only shrinks, so it stays true.
        self._short_of: Mapping[tuple[str, int], int] = {}
        self._free: dict[str, int] = {}
        for node in (each for each in ordered if each.usable):
            for name, amount in node.allocatable.items():
                self._free[name] = self._free.get(name, 0) + max(amount, 0)
        self.may_grow = any(node.is_new for node in ordered)

    @property
    def nodes(self) -> list[Node]:
        return [info.node for info in self._infos.values()]

    @property
    def infos(self) -> ValuesView[NodeInfo]:
        """In the order of the nodes' names."""
        return self._infos.values()

    def has(self, node: str) -> bool:
        return node in self._infos

    def info(self, node: str) -> NodeInfo:
        return self._infos[node]

    def copy(self) -> "NodePool":
        copy = NodePool((), self._tolerations)
        copy._infos, copy._free, copy._idle = self._infos.copy(), self._free, self._idle
        copy._short_of = self._short_of
        copy._volumes, copy._domains, copy.may_grow = self._volumes, self._domains, self.may_grow
        return copy

    def in_order_of(self, other: "NodePool") -> "NodePool":
        """A copy for first-fit, which starts with the nodes that are emptiest in the other pool."""
        copy, nothing = self.copy(), PodRequirements({})
        ranked = sorted(other.infos, key=lambda info: (info.node.is_new, -info.emptiness(nothing)))
        copy._infos = {info.node.name: copy._infos[info.node.name] for info in ranked}
        copy._short_of = {}
        return copy

    def domains(self, requirements: PodRequirements, key: str) -> frozenset[str]:
        """The values of a topology key among the nodes that such a pod may go to."""
        question = requirements.constraints, key, True
        if question not in self._domains:
            self._domains[question] = frozenset(
                node.labels[key]
                for node in self.nodes
                if key in node.labels and not self.barrier(node, requirements, -1, {})
            )
        return self._domains[question]

    def _counted_domains(self, requirements: PodRequirements, rule: Spread) -> frozenset[str]:
        """Those over which kube-scheduler measures the skew. By default tainted and cordoned nodes count too.

        It does not see a new node's domain until a pod has made that node come.
        """
        question, rules = (requirements.constraints, rule.key, False), requirements.rules
        if question not in self._domains:
            nodes = [n for n in self.nodes if not n.is_new and all(r.key in n.labels for r in rules.spread)]
            if not rule.ignores_affinity:
                nodes = [node for node in nodes if not node.unselected(requirements)]
            if rule.honors_taints:
                nodes = [node for node in nodes if not self._why_closed(node, requirements)]
            self._domains[question] = frozenset(node.labels[rule.key] for node in nodes)
        return self._domains[question]

    def _why_closed(self, node: Node, requirements: PodRequirements) -> str:
        """Why its state or its taints keep the pod off the node; empty if they do not."""
        if not node.ready:
            return "not Ready"
        if node.cordoned:
            return "cordoned"
        tolerations = (*requirements.rules.tolerations, *self._tolerations)
        return next((f"tainted {t.get('key')}" for t in node.taints if not tolerates(tolerations, t)), "")

    def lacks_domains(self, name: str, requirements: PodRequirements) -> str:
        """Why the pin to this capacity would empty a spread constraint; empty if it would not."""
        for rule in requirements.rules.spread:
            if (count := len(self.domains(requirements, rule.key))) < rule.reach:
                return (
                    f"{name} must spread over {rule.reach} values of {rule.key}, and its nodes have {count}; "
                    "maxCapacities lets it span capacities"
                )
        return ""

    def when_idle(self) -> "NodePool":
        """The same nodes empty, healthy and uncordoned: the most that waiting could free."""
        if not self._idle:
            self._idle.append(NodePool(map(Node.when_healthy, self.nodes), self._tolerations))
        return self._idle[0].copy()

    def occupy(
        self, node: str, requests: Resources, ports: frozenset[Port] = frozenset(), count: int = 1
    ) -> None:
        """Count pods that are bound to the node."""
        if (before := self._infos.get(node)) is None:
            return
        after = self._infos[node] = before.less(requests, ports, count)
        if before.node.usable:
            self._free = free = dict(self._free)
            for name in before.node.allocatable.keys() & requests.keys():
                free[name] += max(after.free[name], 0) - max(before.free[name], 0)

    def free(self) -> Resources:
        """The room on the usable nodes, added up."""
        return self._free

    def state(self) -> list[object]:
        """Everything that affects which pods fit, as JSON."""
        return [
            [s.node.name, s.node.labels, s.node.taints, s.node.usable, s.free, s.pods, sorted(s.ports)]
            for s in self._infos.values()
        ]

    def note_full_nodes(self, requests: Resources) -> None:
        """Lets `fill` skip the first nodes that have no room for such a pod, in later copies too."""
        for need in (each for each in requests.items() if each[1]):
            known = self._short_of.get(need, 0)
            rest = enumerate(islice(self.infos, known, None), known)
            count = next((at for at, info in rest if info.free.get(need[0], 0) >= need[1]), len(self._infos))
            if count > known:
                self._short_of = {**self._short_of, need: count}

    def _too_full(self, requests: Resources) -> int:
        return max((self._short_of.get(need, 0) for need in requests.items()), default=0)

    def fill(self, name: str, pod_set: PodSet, placed: Hosts, *, first: int = 0, spread: bool = False) -> int:
        """Fills the nodes in order, or the emptiest first. Adds to `placed`, and returns how many fit."""
        requirements, rules = pod_set.requirements, pod_set.requirements.rules
        hosts = placed[name] = list(pod_set.running_on)
        while (start := len(hosts)) < pod_set.replicas:
            infos: Iterable[NodeInfo] = islice(self.infos, self._too_full(requirements.requests), None)
            if first:
                infos = chain(islice(self.infos, first, None), islice(self.infos, first))
            for info in sorted(infos, key=lambda each: -each.emptiness(requirements)) if spread else infos:
                count = min(info.space_for(requirements), pod_set.replicas - len(hosts))
                if count and self.admits(info, name, requirements, placed):
                    is_one = spread or rules.apart or rules.spread or len(hosts) < len(rules.replica_volumes)
                    self.add(info, name, requirements, placed, 1 if is_one else count)
                    if len(hosts) == pod_set.replicas:
                        break
            if len(hosts) == start:
                break
        return len(hosts)

    def admits(self, info: NodeInfo, name: str, requirements: PodRequirements, placed: Hosts) -> bool:
        """Whether the microservice's next replica may go to the node, room aside."""
        return not (
            self.barrier(info.node, requirements, len(placed[name]), placed)
            or self.is_near(info.node, placed[name], requirements.rules.apart)
            or self._skewed_key(info.node, requirements, placed[name])
        )

    def _skewed_key(self, node: Node, requirements: PodRequirements, hosts: Sequence[str]) -> str:
        """The key of a spread constraint that one more replica on the node would break."""
        for rule in requirements.rules.spread:
            if len(self.domains(requirements, rule.key)) < rule.reach:
                return rule.key
            if len(hosts) > _MOST_SKEW_CHECKED:
                continue
            counts = Counter(self._infos[host].node.labels.get(rule.key) for host in hosts)
            present = self._counted_domains(requirements, rule)
            domains = {*present, *counts, node.labels[rule.key]}
            has_empty = len(domains) < rule.min_domains or len(present) < rule.in_cluster
            fewest = 0 if has_empty else min(counts[domain] for domain in domains)
            if counts[node.labels[rule.key]] + 1 - fewest > rule.max_skew:
                return rule.key
        return ""

    def add(
        self, info: NodeInfo, name: str, requirements: PodRequirements, placed: Hosts, count: int = 1
    ) -> None:
        """Puts the microservice's next replicas on the node."""
        if requirements.constraints:
            self._volumes = self._with_volumes(info.node, requirements, len(placed[name])) or self._volumes
        self.occupy(info.node.name, requirements.requests, requirements.rules.ports, count)
        placed[name] += [info.node.name] * count

    def _with_volumes(
        self, node: Node, requirements: PodRequirements, replica: int
    ) -> Mapping[str, str] | None:
        return bind_free_volumes(claims_of(requirements, replica), node.name, node.labels, self._volumes)

    def is_near(self, node: Node, hosts: Sequence[str], keys: Sequence[str]) -> bool:
        return bool(keys) and any(
            key in node.labels and node.labels[key] == self._infos[host].node.labels.get(key)
            for key in keys
            for host in hosts
        )

    def barrier(
        self,
        node: Node,
        requirements: PodRequirements,
        replica: int,
        placed: Hosts,
        *,
        with_near: bool = True,
    ) -> str:
        """What keeps the pod off the node, apart from room and its own replicas; empty if nothing does."""
        if not (requirements.constraints or node.taints) and node.usable:
            return ""
        rules = requirements.rules
        if reason := self._why_closed(node, requirements) or node.mismatch(requirements, replica):
            return reason
        for rule in rules.spread:
            if rule.key not in node.labels:
                return f"without the label {rule.key} of its spread constraint"
        if self._with_volumes(node, requirements, replica) is None:
            return "without a free volume for it"
        for clause in rules.pod_clauses:
            if not matches_a_term([{"matchExpressions": [clause]}], node.name, node.labels):
                return _ANTI_AFFINITY if clause["operator"] == "NotIn" else _AFFINITY
        if with_near and any(
            placed.get(other) and not self.is_near(node, placed[other], [key]) for key, other in rules.near
        ):
            return _AFFINITY
        if any(self.is_near(node, placed.get(other, ()), [key]) for key, other in rules.away):
            return _ANTI_AFFINITY
        return ""

    def obstacles(self, name: str, requirements: PodRequirements, placed: Hosts) -> str:
        """What keeps the microservice's next replica off each node."""
        replica, counts = len(placed[name]), Counter[str]()
        most_free: dict[str, int] = {}
        for info in self._infos.values():
            short = next(
                (n for n, amount in requirements.requests.items() if amount > info.free.get(n, 0)), None
            )
            if barrier := self.barrier(info.node, requirements, replica, placed):
                counts[barrier] += 1
            elif short:
                counts[short] += 1
                most_free[short] = max(most_free.get(short, 0), info.free.get(short, 0))
            elif info.pods <= 0:
                counts["at the pod limit"] += 1
            elif ports_clash(requirements.rules.ports, info.ports):
                counts["with its host port taken"] += 1
            elif key := self._skewed_key(info.node, requirements, placed[name]):
                counts[f"ruled out by its spread over {key}"] += 1
            else:
                counts["ruled out by its anti-affinity"] += 1

        def phrase(obstacle: str) -> str:
            if obstacle not in most_free:
                return obstacle
            need = describe(obstacle, requirements.requests[obstacle])
            most = describe(obstacle, most_free[obstacle])
            return f"short of {need} (the most free on one is {most})"

        return (
            ", ".join(f"{count} {phrase(obstacle)}" for obstacle, count in counts.items()) or "there is none"
        )
