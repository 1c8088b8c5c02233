"""Which replicas of other apps one app may evict, and which pods are leaving anyway."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

from swarmbid.auction.model.quantities import size_of
from swarmbid.kube.objects import end_of_second
from swarmbid.placement.view import AppView, precedence_of
from swarmbid.scheduling.priority import may_preempt, priority_class
from swarmbid.state.auction_status import Evictee
from swarmbid.state.budgets import DisruptionBudget, budget_used
from swarmbid.state.usage import Account, MicroserviceKey
from swarmbid.workloads.pods import Pod


def can_preempt(view: AppView) -> bool:
    of_class = priority_class(view.priority_class_name, view.cluster)
    return bool(view.fleet.preemptible) and view.outranks_some and may_preempt(of_class)


class Preemptible:
    def __init__(self, view: AppView, capacities: Iterable[str]) -> None:
        """Looks only at these capacities."""
        self._view, self._fleet, self._cluster = view, view.fleet, view.cluster
        self._capacities = sorted(filter(view.fleet.market.get, capacities))

    @cached_property
    def candidates(self) -> dict[Evictee, float]:
        """Each replica's size. Those of the lowest and then the youngest microservice come first."""
        view, found = self._view, {}
        allowed = set(self._capacities) & self._fleet.preemptible if can_preempt(view) else ()
        for capacity, (uid, name), account in self._accounts(sorted(allowed)):
            app = self._cluster.app_by_uid.first(uid)
            assignment = app.claim.assignments.get(name) if app else None
            if not (app and assignment and assignment.active and self._fleet.is_open(capacity)):
                continue
            # A referenced workload's pods keep their own priority, which may be the higher one.
            own = -precedence_of(app, self._cluster).negated_priority
            priority = max((own, *(pod.priority for pod in account.pods)))
            if priority < view.priority and uid != view.app.uid:
                order = -priority, assignment.started_at, app.created, Evictee(uid, name, capacity)
                found[order] = account
        return {
            order[-1]._replace(replica=replica): size
            for order in sorted(found, reverse=True)
            for replica, size in self._replicas(found[order])
        }

    def is_within_budgets(self, evictees: Sequence[Evictee]) -> bool:
        used = Counter(filter(None, (self._budgets.get(evictee.replica) for evictee in evictees)))
        return all(count + self._promised[budget] <= budget.allowed for budget, count in used.items())

    @cached_property
    def stuck(self) -> frozenset[str]:
        """By UID, the pods that are past their grace period, or whose budget keeps refusing an eviction."""
        return frozenset(uid for uid, deadline in self._deadlines.items() if deadline <= self._view.now)

    @property
    def time_to_next_stuck(self) -> float:
        rests = (deadline - self._view.now for deadline in self._deadlines.values())
        return min((rest for rest in rests if rest > 0), default=math.inf)

    def _replicas(self, account: Account) -> Iterator[tuple[str, float]]:
        """First those without a node, then pods that are not Ready, then node by node."""
        staying = [pod for pod in account.pods if not (pod.deleting or pod.uid in account.evicted)]
        for number in range(account.replicas - account.replicas_taken - len(staying)):
            assert account.assignment is not None
            yield f"#{number}", size_of(account.assignment.requirements.requests)
        for pod in sorted(staying, key=lambda pod: (self._cluster.state_of(pod).ready, pod.node, pod.key)):
            yield pod.uid, size_of(pod.requests)

    def _accounts(self, capacities: Iterable[str]) -> Iterator[tuple[str, MicroserviceKey, Account]]:
        for capacity in capacities:
            for key, account in self._fleet.usages[capacity].accounts.items():
                yield capacity, key, account

    @cached_property
    def _budgets(self) -> dict[str, DisruptionBudget | None]:
        """By UID, the budget that each pod's eviction would use."""
        pods = (pod for *_, account in self._accounts(self._capacities) for pod in account.pods)
        return {pod.uid: self._budget_of(pod) for pod in pods}

    def _budget_of(self, pod: Pod) -> DisruptionBudget | None:
        return budget_used(self._cluster.state_of(pod), self._cluster.budgets_in[pod.key[0]])

    @cached_property
    def _promised(self) -> Counter[DisruptionBudget | None]:
        """Evictions that have been decided, and that no budget's status counts yet."""
        accounts = self._accounts(filter(self._fleet.market.get, self._fleet.preemptible))
        pods = (pod for *_, account in accounts for pod in account.pods if pod.uid in account.evicted)
        return Counter(map(self._budget_of, pods))

    @cached_property
    def _deadlines(self) -> dict[str, float]:
        """By UID, until when a pod that should go counts as about to go."""
        patience, deadlines = self._fleet.timings.auction_deadline, {}
        for capacity in self._capacities:
            for pod in self._fleet.usages[capacity].terminating():
                deadlines[pod.uid] = end_of_second(pod.grace_ends) + patience
        for _, (uid, name), account in self._accounts(self._capacities):
            app = self._cluster.app_by_uid.first(uid) if account.evicted else None
            preempted = app.claim.assignments[name].preempted if app else None
            for pod_uid in account.evicted if preempted and preempted.at else ():
                budget = self._budgets.get(pod_uid)
                if budget and not budget.allowed and preempted and preempted.at:
                    deadlines[pod_uid] = end_of_second(preempted.at) + patience
        return deadlines
