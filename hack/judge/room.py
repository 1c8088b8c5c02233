"""What the pods that exist may be charged, and whether more pods fit beside them."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement, product

from hack.cluster.api import Json
from hack.cluster.objects import CAPACITY_LABEL, is_true
from hack.judge.cluster import Cluster, Member, matches
from hack.judge.pods import Amounts, Pod, amounts, times

Layout = dict[str, Counter[str]]  # by microservice and capacity, a number of pods


def least_charge(cluster: Cluster) -> dict[str, Amounts]:
    """By capacity: the pods that swarmbid has let run there."""
    charges: dict[str, Amounts] = defaultdict(Counter)
    for member in (member for member in cluster.all_members() if member.has_started):
        pods, size = cluster.pods_of(member), cluster.next_size(member)
        is_steady = cluster.is_rolling(member) and len({(p.selected, p.owner.get("uid")) for p in pods}) == 1
        for pod in (pod for pod in pods if pod.node and pod.selected):
            # The replacement of a pod that has been made smaller needs its whole room again.
            is_kept = is_steady and len(cluster.homes_of(pod)) == 1 and not pod.is_restored
            charges[cluster.capacity_of(pod)] += pod.size | (size & pod.first_size if is_kept else Counter())
    return charges


def most_charge(
    cluster: Cluster, member: Member, gone: Callable[[Pod], bool] = lambda _: False
) -> dict[str, Amounts]:
    """By capacity: its pods, their replacements, and the pods that its workload is yet to create."""
    pods = [pod for pod in cluster.pods_of(member, with_terminating=True) if not gone(pod)]
    live = [pod for pod in pods if not pod.is_terminating]
    # swarmbid learns from the next pod that admission no longer makes them larger.
    size = Counter(member.last_size if live else ())
    for pod in live:
        size |= pod.first_size
    is_unfinished = cluster.outdated(member) or len({pod.owner.get("uid") for pod in live}) > 1
    comes_in_turn = cluster.kind(member) == "StatefulSet" or len(live) < len(pods)
    if is_unfinished or comes_in_turn or any(pod.is_restored for pod in live):
        size |= cluster.next_size(member)
    here: dict[str, list[Pod]] = defaultdict(list)
    for pod in pods:
        for capacity in cluster.homes_of(pod):
            here[capacity].append(pod)
    charges: dict[str, Amounts] = {}
    is_coming = cluster.may_back_off(member) and cluster.may_create(member, cluster.next_size(member))
    # While a rollout is stuck, the next pod may be for a share that has none yet.
    is_coming |= (
        bool(is_unfinished) and member.most_capacities > 1 and any(p.node and not p.is_ready for p in live)
    )
    if is_coming or cluster.awaits_eviction(member):  # No pod shows yet where it is going.
        charges = dict.fromkeys(
            cluster.capacities, times(size | cluster.next_size(member), cluster.wanted(member))
        )
    for capacity, found in here.items():
        to_come = max(cluster.wanted(member) - len(found), 0) if is_unfinished or comes_in_turn else 0
        charge = sum((pod.size | size for pod in found), times(size, to_come))
        charges[capacity] = charge | charges.get(capacity, charge)
    return charges


def tolerates(tolerations: Iterable[Json], node: Json) -> bool:
    keys = {toleration.get("key") for toleration in tolerations}
    taints = (
        taint
        for taint in node["spec"].get("taints", ())
        if not taint["key"].startswith("node.kubernetes.io/")
    )
    return all(taint["key"] in keys or None in keys for taint in taints)


@dataclass(frozen=True)
class Demand:
    """Pods that one microservice asks for."""

    member: Member
    replicas: int
    beside: Counter[str] = field(default_factory=Counter)  # by capacity, its pods that stay
    avoid: frozenset[str] = frozenset()


class Room:
    """What is surely free for one app. Where pods leave it open how much is charged, the most is assumed."""

    def __init__(
        self,
        cluster: Cluster,
        member: Member,
        *,
        uncharged: Callable[[Pod], bool] = lambda _: False,
        gone: Callable[[Pod], bool] = lambda _: False,
    ) -> None:
        """`uncharged` pods give up their quota but keep their nodes. Those that are `gone` give up both."""
        self._cluster = cluster
        self._used: dict[str, Amounts] = defaultdict(Counter)
        self._taken: set[str] = set()  # capacities that serve another app
        self._on_node: dict[str, Amounts] = defaultdict(Counter)
        self._unbound: dict[str, Amounts] = defaultdict(Counter)  # by capacity; it may go to any node there
        for other in cluster.all_members():
            charges = most_charge(cluster, other, lambda pod: gone(pod) or uncharged(pod))
            for capacity, charge in charges.items():
                self._used[capacity] += charge
                pods = (p for p in cluster.pods_of(other, with_terminating=True) if p.node)
                bound = (pod.size for pod in pods if cluster.capacity_of(pod) == capacity)
                self._unbound[capacity] += charge - sum(bound, Counter())
            if other.app is not member.app:
                self._taken.update(charges)
                if other.is_own and (workload := cluster.workload(other)):  # It may start a pod at any time.
                    self._taken.add(
                        workload["spec"]["template"]["spec"].get("nodeSelector", {}).get(CAPACITY_LABEL)
                    )
        for pod in cluster.pods.values():
            if not gone(pod):
                self._on_node[pod.node] += pod.size
                if pod.is_terminating and pod.selected and cluster.member_of(pod.workload) is None:
                    self._used[cluster.capacity_of(pod)] += pod.size
                    self._taken.add(cluster.capacity_of(pod))

    def find(self, demands: Sequence[Demand], fixed: Layout) -> Layout | None:
        """A way to meet the demands within the app's rules, while the `fixed` microservices stay."""
        for choice in product(*map(self._ways, demands)):
            added = {demand.member.name: counts for demand, counts in zip(demands, choice, strict=True)}
            layout = fixed | {d.member.name: Counter({**d.beside, **added[d.member.name]}) for d in demands}
            loads: dict[str, list[Member]] = defaultdict(list)
            for demand in demands:
                for capacity, count in added[demand.member.name].items():
                    loads[capacity] += [demand.member] * count
            if self._keeps_limits(demands[0].member, layout) and all(
                self._fits(*load) for load in loads.items()
            ):
                return added
        return None

    def has_node_for(self, member: Member, capacity: str) -> bool:
        """For one more pod, whatever the quota."""
        size, nodes = self._cluster.next_size(member), self._nodes(member, capacity, with_spare=False)
        return any(
            size <= amounts(n["status"]["allocatable"]) - self._on_node[n["metadata"]["name"]] for n in nodes
        )

    def is_over_quota(self, capacity: str, more: Iterable[Amounts] = ()) -> bool:
        total, quota = sum(more, self._used[capacity]), self._cluster.capacity(capacity).get("quota", {})
        return any(total[name] > most for name, most in amounts(quota).items())

    def _ways(self, demand: Demand) -> Iterator[Counter[str]]:
        member = demand.member
        capacities = [c for c in self._cluster.capacities if c not in demand.avoid and self._suits(member, c)]
        if not demand.replicas:
            yield from (Counter({capacity: 0}) for capacity in capacities)
            return
        fewest = min(member.fewest_capacities, demand.replicas + demand.beside.total())
        for chosen in combinations_with_replacement(capacities, demand.replicas):
            if fewest <= len({*chosen, *demand.beside}) <= member.most_capacities:
                yield Counter(chosen)

    def _suits(self, member: Member, capacity: str) -> bool:
        body, location = self._cluster.capacities[capacity], member.spec.get("location", "Worldwide")
        selector = member.spec.get("capacitySelector", {}).get("matchLabels", {})
        is_allowed = location in ("Worldwide", body["spec"]["location"]) and matches(
            selector, body["metadata"]["labels"]
        )
        is_taken = body["spec"]["type"] == "Edge" and capacity in self._taken
        is_open = not (self._cluster.is_vacated(capacity) or is_taken)
        return is_allowed and is_open and bool(self._nodes(member, capacity, with_spare=True))

    def _nodes(self, member: Member, capacity: str, *, with_spare: bool) -> list[Json]:
        cluster = self._cluster
        spec, selector = cluster.template(member).get("spec", {}), {CAPACITY_LABEL: capacity}
        if spec.get("topologySpreadConstraints"):  # The judge cannot tell what meets them.
            return []
        tolerations = [*spec.get("tolerations", ()), *cluster.capacity(capacity).get("tolerations", ())]
        return [
            node
            for node in (*cluster.nodes_of(capacity), *(cluster.spare_nodes() if with_spare else ()))
            if matches(spec.get("nodeSelector", {}) | selector, node["metadata"]["labels"])
            and is_true(node)
            and not node["spec"].get("unschedulable")
            and tolerates(tolerations, node)
        ]

    def _keeps_limits(self, member: Member, layout: Layout) -> bool:
        """Where an end of a call has no pod, it is not known where swarmbid expects it."""
        return all(
            layout.get(caller)
            and layout.get(callee)
            and all(
                self._cluster.round_trip(*ends) <= limit for ends in product(layout[caller], layout[callee])
            )
            for caller, callee, limit in self._cluster.limited_calls(member)
        )

    def _fits(self, capacity: str, pods: list[Member]) -> bool:
        sizes = [self._cluster.next_size(member) for member in pods]
        if self.is_over_quota(capacity, sizes):
            return False
        hosts, free = [], {}
        for member in pods:
            nodes = self._nodes(member, capacity, with_spare=True)
            hosts.append([node["metadata"]["name"] for node in nodes])
            for node, name in zip(nodes, hosts[-1], strict=True):
                free[name] = (
                    amounts(node["status"]["allocatable"]) - self._on_node[name] - self._unbound[capacity]
                )
        return _packs(sizes, hosts, free)


def _packs(sizes: Sequence[Amounts], hosts: Sequence[list[str]], free: Mapping[str, Amounts]) -> bool:
    return not sizes or any(
        sizes[0] <= free[node] and _packs(sizes[1:], hosts[1:], {**free, node: free[node] - sizes[0]})
        for node in hosts[0]
    )
