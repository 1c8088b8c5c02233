"""What has lately given swarmbid a reason to end a pod."""

from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field

from hack.cluster.objects import is_true
from hack.judge.cluster import Cluster, Member
from hack.judge.pods import Amounts, Pod, Version, amounts
from hack.judge.prices import Prices
from hack.judge.recent import Recent
from hack.judge.room import most_charge


@dataclass
class _History:
    """Of one microservice."""

    wanted: int = 0
    lacking: int = 0  # pods that need room now
    needed: int = 0  # how many have needed room since the last rest
    size: Amounts = field(default_factory=Counter)  # the largest of those
    priority: int = 0  # the highest since the last rest
    capacities: set[str] = field(default_factory=set)
    outdated: set[str] = field(default_factory=set)
    last_created: tuple[Version, Amounts] | None = None
    is_imported: bool = False  # and still has the shares that it ran in
    is_preempted: bool = False  # and has not got all its replicas back
    evicted: Counter[str] = field(default_factory=Counter)  # by capacity, since the last rest
    rebalanced: Counter[int] = field(default_factory=Counter)  # pods, by the count of `_changes`


class Causes:
    def __init__(self, cluster: Cluster, prices: Prices, memory: float) -> None:
        self._cluster, self._prices = cluster, prices
        self._facts: Recent[Hashable] = Recent(lambda: cluster.now, memory)
        self._history: dict[Member, _History] = defaultdict(_History)
        self._changes = 0  # of anything that can make another placement cheaper
        self._ended: Counter[str] = Counter()  # pods, by app

    def has(self, *fact: Hashable) -> bool:
        return fact in self._facts

    def forget_ended(self) -> None:
        self._facts.forget_ended()
        members = set(self._cluster.all_members())
        for member, history in list(self._history.items()):
            history.needed, history.evicted = history.lacking, Counter()
            history.is_imported &= len(history.capacities) > member.most_capacities or bool(history.outdated)
            history.is_preempted &= history.lacking > 0
            if member in members:
                history.size, history.priority = (
                    self._cluster.next_size(member),
                    self._cluster.priority(member),
                )
            else:
                del self._history[member]

    def note_change(self) -> None:
        self._changes += 1

    def update_capacity(self, name: str) -> None:
        cluster, spec = self._cluster, self._cluster.capacity(name)
        self._facts.set(("vacated", name), cluster.is_vacated(name))
        self._facts.set(("preemptible", name), spec.get("preemption") == "LowerPriority")
        nodes = cluster.nodes_of(name)
        self._facts.set(
            ("unusable", name), all(n["spec"].get("unschedulable") or not is_true(n) for n in nodes)
        )
        self._update_usage(name)

    def _update_usage(self, name: str) -> None:
        cluster = self._cluster
        if self.has("preemptible", name):
            used = sum(
                (most_charge(cluster, m).get(name, Counter()) for m in cluster.all_members()), Counter[str]()
            )
            quota = amounts(cluster.capacity(name).get("quota", {}))
            self._facts.set(("overfull", name), any(used[kind] > most for kind, most in quota.items()))

    def pod_changed(self, member: Member, old: Pod | None, new: Pod | None) -> None:
        history, workload = self._history[member], self._cluster.workload(member)
        if new and not old:
            earlier, history.last_created = history.last_created, (new.version, new.first_size)
            if earlier and earlier[0] == new.version and earlier[1] != new.first_size:
                self._facts.note(("admission", member))
        if old and old.node and not old.is_ready and self._has_failed_to_start(old, workload.get("spec", {})):
            self._facts.note(("failing", member))
        if new and new.node and not (old and old.node and old.size == new.size):
            self._update_usage(self._cluster.capacity_of(new))
        if new is None:
            self._ended[member.app["metadata"]["uid"]] += 1

    def _has_failed_to_start(self, pod: Pod, spec: dict[str, int]) -> bool:
        return self._cluster.now - pod.created_at >= spec.get("progressDeadlineSeconds", 600) - 1

    def update(self, member: Member) -> None:
        """Call it after any change of the microservice, its workload or its pods, and once it is gone."""
        cluster, facts, history = self._cluster, self._facts, self._history[member]
        exists = cluster.siblings(member).get(member.name) is member
        pods, wanted = (cluster.pods_of(member), cluster.wanted(member)) if exists else ([], 0)
        if wanted != history.wanted and member.has_started:
            facts.note(("shrunk" if wanted < history.wanted else "grown", member))
        capacities = {name for pod in pods for name in cluster.homes_of(pod)}
        for name in capacities | history.capacities:
            facts.set(("on", member, name), name in capacities)
        outdated = {pod.uid for pod in cluster.outdated(member)} if exists else set()
        for uid in outdated | history.outdated:
            facts.set(("outdated", uid), uid in outdated)
        missing = max(wanted - sum(bool(pod.node) for pod in pods), 0)
        is_unschedulable = any(pod.is_unschedulable for pod in pods)
        is_resized = len({(pod.version, *pod.first_size.values()) for pod in pods}) > len(
            {p.version for p in pods}
        )
        history.is_imported |= any(pod.is_unplaced for pod in pods)
        facts.set(("too split", member), history.is_imported and len(capacities) > member.most_capacities)
        facts.set(("rollout", member), bool(outdated))
        facts.set(("short", member), missing > 0)
        facts.set(("new", member), exists and not member.has_started)
        facts.set(("unschedulable", member), is_unschedulable)
        facts.set(("admission", member), is_resized)
        facts.set(("refused", member), exists and is_true(cluster.workload(member), "ReplicaFailure"))
        must_move = outdated or is_unschedulable or is_resized or any(map(cluster.is_vacated, capacities))
        is_uneven = member.fewest_capacities > 1 and len(capacities) < min(member.fewest_capacities, wanted)
        lacking = wanted if must_move or is_uneven or not member.has_started else missing
        facts.set(("needs room", member), lacking > 0)
        if lacking:
            history.needed += max(lacking - history.lacking, 0)
            history.size = history.size | cluster.next_size(member)
            history.priority = max(history.priority, cluster.priority(member))
        history.wanted, history.lacking, history.capacities, history.outdated = (
            wanted,
            lacking,
            capacities,
            outdated,
        )

    def is_disturbed(self, member: Member) -> bool:
        """Whether its pods may be on their way to another capacity, for another cause than rebalancing."""
        return self.has("grown", member) or any(map(self._must_move, self._cluster.tied_to(member)))

    def allows_move(self, member: Member, pod: Pod) -> bool:
        """Whether the pod may give way to one on another capacity."""
        cluster = self._cluster
        if self._is_back(member, pod):
            return False
        if any(self.has("vacated", name) for name in cluster.homes_of(pod)):
            return True
        if pod.is_restored or pod.created_at < member.created_at:  # Its app was placed after it had started.
            return True
        if member.most_capacities > 1 and self.has("rollout", member):
            return True  # A rollout's extra pod may have borrowed room in another share.
        others = (other for other in cluster.tied_to(member) if other is not member)
        if self._must_move(member, by_share=True) or any(map(self._may_take_along, others)):
            return True
        here = sum(
            cluster.capacity_of(other) == cluster.capacity_of(pod) for other in cluster.pods_of(member)
        )
        return member.fewest_capacities > 1 and here > 0  # It evens its shares out.

    def _is_back(self, member: Member, pod: Pod) -> bool:
        """Whether a move has ended where it began, with new pods that are just like this one."""
        cluster = self._cluster
        if member.most_capacities > 1 or pod.is_restored or self.has("rollout", member):
            return False
        new = [other for other in cluster.pods_of(member) if other.owner != pod.owner]
        are_alike = all(cluster.homes_of(p) == cluster.homes_of(pod) and p.size == pod.size for p in new)
        return pod.is_ready and pod.owner.get("kind") == "Deployment" and bool(new) and are_alike

    def _may_take_along(self, member: Member) -> bool:
        facts = ("new", "short", "rollout")
        return (
            self._must_move(member)
            or any(self.has(fact, member) for fact in facts)
            or member.fewest_capacities > 1
        )

    def _must_move(self, member: Member, *, by_share: bool = False) -> bool:
        """With `by_share`, one share's capacity is no reason for the others."""
        cluster, history = self._cluster, self._history[member]
        if any(
            self.has(fact, member)
            for fact in ("unschedulable", "failing", "admission", "refused", "too split")
        ):
            return True
        pods = cluster.pods_of(member)
        spec = cluster.workload(member).get("spec", {})
        if any(pod.node and not pod.is_ready and self._has_failed_to_start(pod, spec) for pod in pods):
            return True
        capacities = [
            fact[2] for fact in self._facts if isinstance(fact, tuple) and fact[:2] == ("on", member)
        ]
        is_split = member.most_capacities > 1
        if not (by_share and is_split) and any(self.has("vacated", name) for name in capacities):
            return True
        may_leave = is_split or history.is_preempted or any(self.has("unusable", name) for name in capacities)
        return self.has("short", member) and may_leave

    def take_preemption(self, member: Member, pod: Pod) -> bool:
        """Whether apps of higher priority have needed one more of its pods to go. If so, that is counted."""
        cluster, history, capacity = self._cluster, self._history[member], self._cluster.capacity_of(pod)
        if not any(self.has("preemptible", name) for name in (capacity, pod.selected)):
            return False
        priority, most = max(cluster.priority(member), pod.spec.get("priority", 0)), 0
        for other, theirs in self._history.items():
            if theirs.priority > priority and other.app is not member.app and self.has("needs room", other):
                per_pod = max(
                    (-(-need // pod.size[kind]) for kind, need in theirs.size.items() if pod.size[kind]),
                    default=1,
                )
                most += theirs.needed * per_pod
        takes_all = cluster.capacity(capacity).get("type") == "Edge" or self.has("overfull", capacity)
        if not most or (history.evicted[capacity] >= most and not takes_all):
            return False
        history.evicted[capacity] += 1
        history.is_preempted = True
        return True

    def take_rebalancing(self, member: Member, pod: Pod) -> bool:
        """Whether the pod may give way to a cheaper one. No app may keep moving while nothing changes."""
        cluster, rule = self._cluster, member.app["spec"].get("rebalance")
        if rule is None or not member.may_move:
            return False
        members = cluster.siblings(member).values()
        hosts = {
            cluster.capacity_of(other)
            for other in cluster.pods_of(member)
            if other.created_at >= pod.created_at
        }
        left, gained = self._prices.recent(cluster.capacity_of(pod)), hosts - {cluster.capacity_of(pod)}
        lowest = min((price for name in gained for price in self._prices.recent(name)), default=None)
        if not left or lowest is None:
            return False
        # One of several microservices may pay more, so that the app earns a discount or a call gets shorter.
        saving = rule.get("minSaving", 0.1) if member.most_capacities == 1 else 0
        if len(members) == 1 and not (lowest < max(left) and lowest <= max(left) * (1 - saving) + 1e-9):
            return False
        state = self._changes + self._ended.total() - self._ended[member.app["metadata"]["uid"]]
        self._history[member].rebalanced[state] += 1
        # The first move may have been decided before the last change.
        return self._history[member].rebalanced[state] <= 2 * cluster.wanted(member)
