"""A capacity's nodes, and whether pods fit on them one by one."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from swarmbid.api.names import CAPACITY_LABEL
from swarmbid.auction.problem import Resources
from swarmbid.auction.quantities import describe
from swarmbid.kube.objects import Json, condition_of, dig, labels_of
from swarmbid.scheduling.pod_constraints import PodShape, Port, ports_clash
from swarmbid.scheduling.requests import amounts
from swarmbid.scheduling.selectors import has_labels, matches_a_term, tolerates

_DEFAULT_POD_LIMIT = 110
_CONDITION_TAINT = "node.kubernetes.io/"
_NOT_READY_TAINTS = (_CONDITION_TAINT + "not-ready", _CONDITION_TAINT + "unreachable")


@dataclass(frozen=True, slots=True)
class Node:
    name: str
    labels: Mapping[str, str]
    taints: tuple[Json, ...]  # those that keep pods off
    ready: bool
    cordoned: bool
    allocatable: Resources
    pod_limit: int

    @classmethod
    def from_json(cls, body: Json) -> "Node":
        taints = tuple(t for t in dig(body, "spec", "taints") or () if t.get("effect") != "PreferNoSchedule")
        allocatable = amounts(dig(body, "status", "allocatable") or dig(body, "status", "capacity"))
        return cls(
            name=body["metadata"]["name"],
            labels=labels_of(body),
            taints=taints,
            ready=condition_of(body, "Ready").get("status", "True") == "True"
            and not any(taint.get("key") in _NOT_READY_TAINTS for taint in taints),
            cordoned=bool(dig(body, "spec", "unschedulable")),
            pod_limit=allocatable.pop("pods", _DEFAULT_POD_LIMIT),
            allocatable={name: amount for name, amount in allocatable.items() if amount},
        )

    @property
    def usable(self) -> bool:
        return self.ready and not self.cordoned

    def belongs_to(self, capacity: str, node_selector: Mapping[str, str]) -> bool:
        return self.labels.get(CAPACITY_LABEL) == capacity and has_labels(node_selector, self.labels)

    def mismatch(self, shape: PodShape, replica: int = -1) -> str:
        """Why the pod's selectors, affinity or volumes rule this node out; empty if they do not."""
        rules = shape.rules
        if not has_labels(rules.node_selector, self.labels):
            return "outside its nodeSelector"
        if not all(matches_a_term(terms, self.name, self.labels) for terms in rules.affinity):
            return "outside its node affinity"
        own = rules.replica_volumes[replica] if 0 <= replica < len(rules.replica_volumes) else ()
        if not all(matches_a_term(terms, self.name, self.labels) for terms in (*rules.volumes, *own)):
            return "away from its volume"
        return ""


@dataclass(frozen=True, slots=True)
class Want:
    """The pods of one microservice."""

    shape: PodShape
    replicas: int
    running_on: tuple[str, ...] = ()  # the node of each replica that is there already and can stay


@dataclass(slots=True)
class _Slot:
    node: Node
    free: dict[str, int]
    pods: int
    ports: frozenset[Port] = frozenset()

    def take(self, requests: Resources, ports: frozenset[Port], count: int) -> None:
        for name, amount in requests.items():
            self.free[name] = self.free.get(name, 0) - amount * count
        self.pods -= count
        self.ports |= ports

    def emptiness(self, shape: PodShape) -> float:
        """With such a pod on it, as kube-scheduler scores nodes by default."""
        return sum(
            (self.free.get(name, 0) - shape.requests.get(name, 0)) / self.node.allocatable.get(name, 1)
            for name in ("cpu", "memory")
        )

    def space_for(self, shape: PodShape) -> int:
        count = min([self.pods, *(self.free.get(n, 0) // a for n, a in shape.requests.items() if a)])
        if shape.rules.ports:
            count = 0 if ports_clash(shape.rules.ports, self.ports) else min(count, 1)
        return max(count, 0)


class NodePool:
    """The nodes of one capacity, with the room left on each."""

    def __init__(self, nodes: Iterable[Node], tolerations: Sequence[Json] = ()) -> None:
        self._tolerations = tolerations
        ordered = sorted(nodes, key=lambda node: node.name)
        self._slots = {node.name: _Slot(node, dict(node.allocatable), node.pod_limit) for node in ordered}

    @property
    def nodes(self) -> list[Node]:
        return [slot.node for slot in self._slots.values()]

    def copy(self) -> "NodePool":
        twin = NodePool((), self._tolerations)
        twin._slots = {name: _Slot(s.node, dict(s.free), s.pods, s.ports) for name, s in self._slots.items()}
        return twin

    def at_best(self) -> "NodePool":
        """The same nodes empty, healthy and uncordoned: what waiting could ever bring."""

        def mended(node: Node) -> Node:
            taints = tuple(t for t in node.taints if not t.get("key", "").startswith(_CONDITION_TAINT))
            return replace(node, ready=True, cordoned=False, taints=taints)

        return NodePool(map(mended, self.nodes), self._tolerations)

    def occupy(self, node: str, requests: Resources, ports: frozenset[Port] = frozenset()) -> None:
        """Count a pod that is bound to the node."""
        if slot := self._slots.get(node):
            slot.take(requests, ports, 1)

    def promise(self, wants: Mapping[str, Want]) -> None:
        """Count the pods that are still to come, as far as they fit."""
        for name in self._hardest_first(wants):
            self._place(wants[name])

    def free(self) -> dict[str, int]:
        """The room on the usable nodes, added up."""
        total: dict[str, int] = {}
        for slot in self._slots.values():
            if slot.node.usable:
                for name in slot.node.allocatable:
                    total[name] = total.get(name, 0) + max(slot.free[name], 0)
        return total

    def state(self) -> list[object]:
        """All that decides what fits, as JSON."""
        return [
            [s.node.name, s.node.labels, s.node.taints, s.node.usable, s.free, s.pods, sorted(s.ports)]
            for s in self._slots.values()
        ]

    def misfit(self, wants: Mapping[str, Want]) -> str:
        """Why the microservices' pods do not all fit; empty if they do."""
        trial = self.copy()
        for position, name in enumerate(self._hardest_first(wants)):
            if (replica := len(trial._place(wants[name]))) < wants[name].replicas:
                beside = " beside the app's other pods" if position else ""
                which = f"replica {replica + 1} of {name}" if wants[name].replicas > 1 else name
                return f"{which} fits on no node{beside}: {trial._obstacles(wants[name].shape, replica)}"
        return ""

    def steering(self, wants: Mapping[str, Want]) -> dict[str, list[str]]:
        """For pods that fit only when packed with care, each microservice's nodes; else nothing.

        kube-scheduler takes pods as they come and spreads them, so a small one may take the only
        node that a large one fits on.
        """
        order, careless, careful = self._hardest_first(wants), self.copy(), self.copy()
        if len(wants) < 2 or len(self._slots) < 2:
            return {}
        if all(
            len(careless._place(wants[name], spread=True)) == wants[name].replicas for name in order[::-1]
        ):
            return {}
        return {name: sorted(set(careful._place(wants[name]))) for name in order}

    def _hardest_first(self, wants: Mapping[str, Want]) -> list[str]:
        total = self.free()

        def ease(name: str) -> tuple[bool, float, str]:
            shape = wants[name].shape
            share = max((amount / (total.get(n) or 1) for n, amount in shape.requests.items()), default=0)
            return not shape.constraints, -share, name

        return sorted(wants, key=ease)

    def _place(self, want: Want, *, spread: bool = False) -> list[str]:
        """Fills the nodes in order, or the emptiest first. Returns the node of each replica placed."""
        shape, rules = want.shape, want.shape.rules
        hosts = list(want.running_on)
        while (start := len(hosts)) < want.replicas:
            slots = list(self._slots.values())
            for slot in sorted(slots, key=lambda each: -each.emptiness(shape)) if spread else slots:
                count = min(slot.space_for(shape), want.replicas - len(hosts))
                if (
                    count
                    and not self._barrier(slot.node, shape, len(hosts))
                    and not self._is_near(slot.node, hosts, rules.apart)
                ):
                    count = 1 if spread or rules.apart or len(hosts) < len(rules.replica_volumes) else count
                    slot.take(shape.requests, rules.ports, count)
                    hosts += [slot.node.name] * count
            if len(hosts) == start:
                break
        return hosts

    def _is_near(self, node: Node, hosts: Sequence[str], keys: Sequence[str]) -> bool:
        return any(
            key in node.labels and node.labels[key] == self._slots[host].node.labels.get(key)
            for key in keys
            for host in hosts
        )

    def _barrier(self, node: Node, shape: PodShape, replica: int) -> str:
        if not node.ready:
            return "not Ready"
        if node.cordoned:
            return "cordoned"
        for taint in node.taints:
            if not tolerates((*shape.rules.tolerations, *self._tolerations), taint):
                return f"tainted {taint.get('key')}"
        return node.mismatch(shape, replica)

    def _obstacles(self, shape: PodShape, replica: int) -> str:
        counts: Counter[str] = Counter()
        most_free: dict[str, int] = {}
        for slot in self._slots.values():
            short = next((n for n, amount in shape.requests.items() if amount > slot.free.get(n, 0)), None)
            if barrier := self._barrier(slot.node, shape, replica):
                counts[barrier] += 1
            elif short:
                counts[short] += 1
                most_free[short] = max(most_free.get(short, 0), slot.free.get(short, 0))
            elif slot.pods <= 0:
                counts["at the pod limit"] += 1
            elif ports_clash(shape.rules.ports, slot.ports):
                counts["with its host port taken"] += 1
            else:
                counts["ruled out by its anti-affinity"] += 1

        def phrase(obstacle: str) -> str:
            if obstacle not in most_free:
                return obstacle
            need, most = describe(obstacle, shape.requests[obstacle]), describe(obstacle, most_free[obstacle])
            return f"short of {need} (the most free on one is {most})"

        return (
            ", ".join(f"{count} {phrase(obstacle)}" for obstacle, count in counts.items()) or "there is none"
        )
