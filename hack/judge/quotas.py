"""Running pods stay within quotas, an Edge capacity serves one app, and taints keep pods off their nodes."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from hack.judge.cluster import Cluster, Member
from hack.judge.pods import Amounts, Pod, amounts
from hack.judge.room import most_charge, tolerates


class Quotas:
    """Users can pass a quota too: they lower it, resize pods, relabel nodes and restore backups.

    So a pod counts at no more than its first size, and only where swarmbid has sent it.
    """

    def __init__(self, cluster: Cluster, grace: float) -> None:
        """An app's own pods pass no gate, and may exceed a quota for `grace` seconds."""
        self._cluster, self._grace = cluster, grace
        self._ceilings: dict[str, Amounts] = defaultdict(Counter)  # the highest quota that pods may date from
        self._over_since: dict[str, float] = {}
        self._in_grace: set[str] = set()  # the UIDs of pods that may exceed a quota for a moment

    def capacity_changed(self, name: str) -> None:
        self._ceilings[name] |= amounts(self._cluster.capacity(name).get("quota", {}))

    def pod_bound(self, pod: Pod, member: Member, *, is_expected: bool) -> Iterator[str]:
        """`is_expected` unless a user or admission has just changed the number or the size of its pods."""
        cluster, capacity = self._cluster, self._cluster.capacity_of(pod)
        if pod.is_restored or not pod.selected:
            return
        if not (pod.was_gated or is_expected) or self._may_take_over(pod, member):
            self._in_grace.add(pod.uid)
        own = cluster.template(member).get("spec", {}).get("tolerations", ())
        tolerations = [*own, *cluster.capacity(capacity).get("tolerations", ())]
        if (node := cluster.objects["Node"].get(("", pod.node))) and not tolerates(tolerations, node):
            yield f"taint: {pod.name} runs on {pod.node}, whose taint no user has tolerated"
        if self._excess(capacity, set()):
            self._over_since.setdefault(capacity, cluster.now)
            yield from self._excess(capacity, self._in_grace)

    def restart_clock(self) -> None:
        self._over_since = dict.fromkeys(self._over_since, self._cluster.now)

    def overdue(self) -> Iterator[str]:
        for capacity, since in list(self._over_since.items()):
            if not (faults := self._excess(capacity, set())):
                del self._over_since[capacity]
            elif self._cluster.now - since > self._grace:
                yield f"{faults[0]}, for more than {self._grace:g} s"

    def at_rest(self) -> Iterator[str]:
        for capacity in self._over_since:
            yield from self._excess(capacity, set())

    def forget_ended(self) -> None:
        """After a quota has been lowered, the pods that it had admitted may stay and be replaced."""
        charges: dict[str, Amounts] = defaultdict(Counter)
        for member in self._cluster.all_members():
            for capacity, charge in most_charge(self._cluster, member).items():
                charges[capacity] += charge
        self._in_grace.clear()
        for name in list(self._ceilings):
            self._ceilings[name] &= charges[name]
            self.capacity_changed(name)

    def _may_take_over(self, pod: Pod, member: Member) -> bool:
        """Whether another microservice of its app runs there, and so may be about to make room."""
        return any(other.is_running for other in self._siblings_pods(member, pod.selected))

    def _is_making_room(self, pod: Pod, member: Member) -> bool:
        """Whether it only serves until its move ends, and its room has gone to a pod of the same app."""
        has_moved = member.most_capacities == 1 and any(
            other.selected not in ("", pod.selected) and other.created_at > pod.created_at
            for other in self._cluster.pods_of(member)
        )
        is_leaving = has_moved or pod.owner.get("kind") == "Deployment"
        return is_leaving and any(
            p.created_at > pod.created_at for p in self._siblings_pods(member, pod.selected)
        )

    def _siblings_pods(self, member: Member, capacity: str) -> list[Pod]:
        siblings = (other for other in self._cluster.siblings(member).values() if other is not member)
        return [pod for other in siblings for pod in self._cluster.pods_of(other) if pod.selected == capacity]

    def _excess(self, capacity: str, exempt: set[str]) -> list[str]:
        cluster, used, apps = self._cluster, Counter[str](), set()
        for member in cluster.all_members():
            pods = cluster.pods_of(member)
            here = [p for p in pods if p.node and p.selected == capacity == cluster.capacity_of(p)]
            here = [pod for pod in here if not pod.is_restored and pod.uid not in exempt]
            here = [pod for pod in here if not self._is_making_room(pod, member)]
            apps |= {member.app["metadata"]["name"]} if here else set()
            is_rollout = cluster.is_rollout(member.workload_key)
            surge = cluster.allowance(member, "maxSurge") if is_rollout else 0
            sizes = sorted((pod.size & pod.first_size for pod in here), key=Counter.total, reverse=True)
            used = sum(sizes[surge:], used)
        spec, ceiling = cluster.capacity(capacity), self._ceilings[capacity]
        faults = [
            f"quota: the pods on {capacity} take {used[name] / 1000:g} {name} of {ceiling[name] / 1000:g}"
            for name in spec.get("quota", ())
            if used[name] > ceiling[name]
        ]
        is_shared = spec.get("type") == "Edge" and len(apps) > 1
        return faults + [f"quota: the Edge capacity {capacity} runs pods of {sorted(apps)}"] * is_shared
