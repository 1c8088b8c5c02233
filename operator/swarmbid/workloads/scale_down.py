"""The order in which a scale-down takes the pods of a workload that has shares."""

from collections import Counter
from collections.abc import Callable

from swarmbid.api.app import MAX_SHARES
from swarmbid.kube.index import Index
from swarmbid.kube.objects import dig
from swarmbid.scheduling.node import Node
from swarmbid.workloads.microservice import Desired, Observed
from swarmbid.workloads.pods import DELETION_COST, Pod

Domain = Callable[[Pod], str | None]


def deletion_costs(observed: Observed, desired: Desired, nodes_of: Index[Node]) -> dict[str, int]:
    """By UID. The fullest domain of a spread constraint shrinks first, and of equal ones the dearest share.

    With `minCapacities` each share is a domain too. A cost that the user's template sets is left alone.
    """
    has_own_cost = dig(desired.resolved.template, "metadata", "annotations", DELETION_COST)
    if has_own_cost or not (observed.assignment.shares and observed.kind.heeds_deletion_cost):
        return {}
    rank = {capacity: index for index, capacity in enumerate(observed.assignment.counts)}
    pods = [state.pod for state in observed.on_capacity if state.pod.node or not desired.spread]
    pods.sort(key=lambda pod: rank[pod.capacity or ""])
    labels = {node.name: node.labels for capacity in rank if desired.spread for node in nodes_of[capacity]}

    def by_label(key: str) -> Domain:
        return lambda pod: labels.get(pod.node, {}).get(key)

    # The widest domains come last, so that the narrower ones only order the pods within them.
    domains = sorted((by_label(rule.key) for rule in desired.spread), key=lambda of: -len(set(map(of, pods))))
    if (desired.resolved.spec.min_capacities or 1) > 1:
        domains.insert(0, lambda pod: pod.capacity)
    positions, seen = Counter[str](), Counter[tuple[int, str | None]]()
    for level, domain_of in enumerate(domains):
        pods.sort(key=lambda pod: positions[pod.uid])
        for pod in pods:
            positions[pod.uid] = seen[level, domain_of(pod)]
            seen[level, domain_of(pod)] += 1
    return {pod.uid: -rank[pod.capacity or ""] - MAX_SHARES * positions[pod.uid] for pod in pods}
