"""At rest, whatever waits does not fit, rollouts have finished, and every pod has its controller."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from hack.judge.cluster import WORKLOADS, Cluster, Member
from hack.judge.pods import Amounts, Pod, times
from hack.judge.prices import Prices
from hack.judge.room import Demand, Layout, Room

_GREEDY = ("cbba", "first-fit")  # they may miss what fits, unless there is just one microservice to place


def lost_pods(cluster: Cluster) -> Iterator[str]:
    for pod in (pod for pod in cluster.pods.values() if not pod.is_terminating):
        if pod.owner.get("kind") == "Deployment":
            others = [p for p in cluster.pods.values() if p.workload == pod.workload and not p.is_terminating]
            wanted = cluster.objects["Deployment"].get(pod.workload, {}).get("spec", {}).get("replicas", 0)
            if sum(other.is_ready for other in others if other is not pod) >= wanted:
                yield f"orphan: {pod.name} has no ReplicaSet, and is not needed"
            elif cluster.member_of(pod.workload) is None and not cluster.is_rollout(pod.workload):
                yield f"orphan: {pod.name} has no ReplicaSet, and no app"
        elif pod.is_restored and "pod-template-hash" in pod.labels:
            continue  # It has its hash, so at most its ReplicaSet is missing from the backup.
        elif not pod.owner and any(pod.workload in cluster.objects[kind] for kind in WORKLOADS):
            yield f"orphan: {pod.name} has no controller"


class Progress:
    """Of one app."""

    def __init__(self, cluster: Cluster, prices: Prices, members: Sequence[Member]) -> None:
        self._cluster, self._prices, self._members, self._app = cluster, prices, members, members[0].app
        self._is_greedy = self._app["metadata"]["annotations"].get("swarmbid.io/strategy") in _GREEDY
        self._new = [m for m in members if not m.has_started or cluster.is_edited(m)]

    def faults(self) -> Iterator[str]:
        cluster = self._cluster
        if any(cluster.admit(cluster.next_size(member)) is None for member in self._members):
            return
        if found := self.way_to_start():
            yield f"waiting: {', '.join(map(str, self._new))} would fit as {_describe(found)}"
        for member in self._members:
            if self._is_judged(member):
                for what, found in self._ways_forward(member):
                    if found:
                        yield f"waiting: {what} of {member} would fit as {_describe(found)}"

    def faults_of_rollout(self, member: Member) -> Iterator[str]:
        """For one that plain Kubernetes has finished."""
        cluster, pods = self._cluster, self._cluster.pods_of(member, with_terminating=True)
        if not (self._is_judged(member) and cluster.outdated(member)) or any(p.is_terminating for p in pods):
            return
        waiting, wanted = [pod for pod in pods if not pod.is_ready], cluster.wanted(member)
        if not waiting:
            yield f"rollout: {member} has stopped, though all of its pods are Ready"
        elif (
            member.may_move
            and len(pods) - len(waiting) >= wanted
            and all(p.is_unschedulable for p in waiting)
        ):
            elsewhere = Demand(member, wanted + 1, avoid=frozenset(self._shares(member)))
            if found := self._find_exactly([elsewhere], lambda _: False):
                yield f"rollout: {member} would finish as {_describe(found)}"

    def _is_judged(self, member: Member) -> bool:
        """Whether it runs, and has all the pods that it wants."""
        is_running = member not in self._new and self._cluster.workload(member)
        return bool(
            is_running and "runningTime" not in member.spec and not self._cluster.may_back_off(member)
        )

    def way_to_start(self, gone: Callable[[Pod], bool] = lambda _: False) -> Layout | None:
        """For a new app or an edit, all of which is placed or none."""
        cluster = self._cluster
        if not any(self._waits(member) and "runningTime" not in member.spec for member in self._new):
            return None
        is_first = not any(member.has_started for member in self._members)
        present = [member for member in self._new if member.is_own or cluster.workload(member)]
        if any(member not in present and (is_first or not cluster.is_batch(member)) for member in self._new):
            return None
        present += [member for member in self._members if member not in present and self._has_grown(member)]
        demands = [Demand(member, cluster.wanted(member)) for member in present]
        # An imported workload's pods make way for its new ones, if it may stop one first.
        return self._find(demands, gone=lambda pod: gone(pod) or (pod.is_unplaced and self._makes_way(pod)))

    def _waits(self, member: Member) -> bool:
        cluster = self._cluster
        if member.is_own and not member.has_started:
            return not cluster.workload(member)
        return cluster.is_edited(member) or any(pod.is_gated for pod in cluster.pods_of(member))

    def _makes_way(self, pod: Pod) -> bool:
        return self._cluster.member_of(pod.workload) in self._new and not pod.is_terminating

    def _ways_forward(self, member: Member) -> Iterator[tuple[str, Layout | None]]:
        cluster, wanted = self._cluster, self._cluster.wanted(member)
        pods, shares = cluster.pods_of(member), self._shares(member)
        everything = cluster.pods_of(member, with_terminating=True)
        if any(pod.node and cluster.homes_of(pod) != {pod.selected} for pod in pods) or everything != pods:
            return  # Its pods no longer show where its room is.
        gated = [pod for pod in pods if pod.is_gated]
        stuck = frozenset(pod.selected for pod in pods if pod.is_unschedulable)
        vacated = frozenset(filter(cluster.is_vacated, shares))
        is_rollout = len({pod.owner.get("uid") for pod in pods}) > 1
        has_grown = self._has_grown(member)
        if cluster.is_batch(member):
            if gated and not (stuck or vacated or has_grown):
                yield "one more pod", self._one_more_of_batch(member, gated[0])
        elif has_grown and gated:
            # What admission has made larger runs in part where it is, and then grows only there.
            others = () if cluster.outdated(member) else cluster.capacities.keys() - shares.keys()
            demand = Demand(member, wanted, avoid=frozenset(others))
            yield "the larger pods", self._find([demand]) if member.may_move else None
        elif is_rollout:
            yield (
                "the next pod of the rollout",
                self._surge(member) if (gated or stuck) and not vacated else None,
            )
        elif cluster.awaits_eviction(member):
            return
        elif (vacated or stuck) and member.may_move:
            leaving = vacated | stuck
            staying = Counter({name: count for name, count in shares.items() if name not in leaving})
            yield "the move", self._find([Demand(member, shares.total() - staying.total(), staying, leaving)])
        elif shares.total() < wanted and not (vacated or stuck):
            yield (
                "one more replica",
                self._find([Demand(member, 1, shares)]) if shares or member.may_move else None,
            )
        elif member.may_move:
            yield "a cheaper place", self._cheaper(member)

    def _has_grown(self, member: Member) -> bool:
        size, released = (
            self._cluster.next_size(member),
            [p for p in self._cluster.pods_of(member) if p.selected],
        )
        return bool(released) and not any(size <= pod.first_size for pod in released)

    def _one_more_of_batch(self, member: Member, pod: Pod) -> Layout | None:
        """A run stays on one capacity, and each run of a CronJob may have another."""
        cluster = self._cluster
        is_free = member.may_move and member.most_capacities == 1
        peers = [p for p in cluster.pods_of(member) if p.selected and (p.owner == pod.owner or not is_free)]
        beside = Counter(peer.selected for peer in peers)
        if not (beside or member.may_move) or cluster.limited_calls(member) or member.most_capacities > 1:
            return None
        return self._find([Demand(member, 1, beside)]) if len(beside) <= 1 else None

    def _surge(self, member: Member) -> Layout | None:
        """A rollout's extra pod may pass the quota, so it needs only a node in one of the shares."""
        cluster, pods = self._cluster, self._cluster.pods_of(member)
        bound = [pod for pod in pods if pod.node]
        if len(bound) != cluster.wanted(member) or not all(pod.is_ready for pod in bound):
            return None
        room = Room(cluster, member)
        if any(room.is_over_quota(pod.selected) for pod in bound):
            return None  # One of them may be the extra pod already.
        hosts = (name for name in sorted({pod.selected for pod in bound}) if room.has_node_for(member, name))
        return next(({member.name: Counter([name])} for name in hosts), None)

    def _cheaper(self, member: Member) -> Layout | None:
        cluster, spec, pods = self._cluster, self._app["spec"], self._cluster.pods_of(member)
        if not ("rebalance" in spec and member.most_capacities == 1 and self._is_decided_by_price()):
            return None
        if not (cluster.is_rolling(member) and pods and all(map(self._is_steady, self._members))):
            return None
        price = self._prices.current(pods[0].selected)
        if price is None or cluster.budgets_of(pods[0]) or not cluster.may_create(member, pods[0].size):
            return None
        if all(node["spec"].get("unschedulable") for node in cluster.nodes_of(pods[0].selected)):
            return None  # Its capacity does not say what staying would cost.
        most = price * (1 - spec["rebalance"].get("minSaving", 0.1)) - 1e-9
        prices = {name: self._prices.current(name) for name in cluster.capacities}
        dear = frozenset(name for name, other in prices.items() if other is None or other >= most)
        return Room(cluster, member).find([Demand(member, len(pods), avoid=dear)], {})

    def _is_decided_by_price(self) -> bool:
        """Whether a lower price for one microservice is sure to pay for a move."""
        cluster, spec = self._cluster, self._app["spec"]
        terms = [capacity["spec"] for capacity in cluster.capacities.values()]
        if {name for name, weight in spec.get("weights", {}).items() if weight} == {
            "price"
        } and not self._members[1:]:
            return True
        differ = any(each["qos"] | {"price": 0} != terms[0]["qos"] | {"price": 0} for each in terms)
        interact = any(each.get("discount") for each in terms) or any(
            "calls" in m.spec for m in self._members
        )
        return spec["rebalance"].get("minSaving") == 0 and not (differ or interact or self._is_greedy)

    def _is_steady(self, member: Member) -> bool:
        cluster, pods = self._cluster, self._cluster.pods_of(member, with_terminating=True)
        are_home = all(
            p.is_ready and not p.is_terminating and cluster.capacity_of(p) == p.selected for p in pods
        )
        is_whole = self._is_judged(member) and len(pods) == cluster.wanted(member)
        return (
            are_home
            and is_whole
            and not (cluster.outdated(member) or any(cluster.is_vacated(p.selected) for p in pods))
        )

    def _shares(self, member: Member) -> Counter[str]:
        return Counter(pod.selected for pod in self._cluster.pods_of(member) if pod.selected)

    def _find(self, demands: list[Demand], gone: Callable[[Pod], bool] = lambda _: False) -> Layout | None:
        """As things are; then with the microservices that must follow; then by preemption."""
        cluster, first = self._cluster, demands[0].member
        if found := self._find_exactly(demands, gone):
            return found
        asking = [demand.member for demand in demands]
        partners = [member for member in cluster.tied_to(first) if member not in asking]
        is_move = len(demands) == 1 and first not in self._new and (demands[0].avoid or not demands[0].beside)
        if partners and is_move and all(map(self._is_settled, partners)):
            following = [Demand(member, cluster.wanted(member)) for member in partners]
            return self._find_exactly([*demands, *following], gone)
        # Victims are sought by a heuristic, so only the simplest request is sure to find them.
        if len(self._members) == 1 and first.most_capacities == 1 and first in self._new:
            return self._find_exactly(demands, lambda pod: gone(pod) or self._is_preemptible(pod))
        return None

    def _find_exactly(self, demands: list[Demand], gone: Callable[[Pod], bool]) -> Layout | None:
        cluster = self._cluster
        is_split = any(demand.member.most_capacities > 1 for demand in demands)
        if demands[1:] and (self._is_greedy or is_split):
            return None
        if not cluster.may_create(demands[0].member, sum(map(self._to_create, demands), Counter())):
            return None
        fixed = {member.name: self._shares(member) for member in self._members}
        if cluster.limited_calls(demands[0].member) and is_split:
            return None
        asking = {demand.member: demand for demand in demands}

        def is_replaced(pod: Pod) -> bool:
            member = cluster.member_of(pod.workload)
            demand = asking.get(member) if member else None
            is_same = demand and pod.size == pod.first_size and not pod.is_terminating
            return bool(
                demand
                and is_same
                and pod.selected not in demand.beside
                and not cluster.is_batch(demand.member)
            )

        return Room(cluster, demands[0].member, uncharged=is_replaced, gone=gone).find(demands, fixed)

    def _to_create(self, demand: Demand) -> Amounts:
        gated = sum(pod.is_gated for pod in self._cluster.pods_of(demand.member))
        return times(self._cluster.next_size(demand.member), max(demand.replicas - gated, 0))

    def _is_settled(self, member: Member) -> bool:
        cluster, pods = self._cluster, self._cluster.pods_of(member)
        is_whole = len(pods) == cluster.wanted(member) > 0 and all(pod.is_ready for pod in pods)
        return (
            is_whole
            and member not in self._new
            and not (cluster.is_batch(member) or cluster.outdated(member))
        )

    def _is_preemptible(self, pod: Pod) -> bool:
        cluster = self._cluster
        member, capacity = cluster.member_of(pod.workload), cluster.capacity(pod.selected)
        if member is None or not member.has_started or pod.is_terminating or cluster.budgets_of(pod):
            return False
        priority = max(
            cluster.priority(member), *(p.spec.get("priority", 0) for p in cluster.pods_of(member))
        )
        is_allowed = (
            capacity.get("preemption") == "LowerPriority" and cluster.capacity_of(pod) == pod.selected
        )
        return is_allowed and priority < cluster.priority(self._members[0])


def _describe(layout: Layout) -> str:
    return "; ".join(f"{name} on {dict(counts)}" for name, counts in layout.items())
