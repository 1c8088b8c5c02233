"""The nodes that an app's pods should take, where kube-scheduler's own choice could strand one of them.

kube-scheduler takes pods as they come and spreads them. So a small one may take the only node that a large
one fits on, or a node that has no room for the pods that must join it.
"""

from dataclasses import dataclass, field

from swarmbid.scheduling.node_fit import Hosts, NodePool
from swarmbid.scheduling.packing import PodSets, first_fit, hardest_first, pack
from swarmbid.scheduling.pod_constraints import ports_clash

MOST_PLANNED = 256  # pods on one capacity


@dataclass(frozen=True, slots=True)
class Steering:
    preferred: Hosts = field(default_factory=dict)  # for the pod template, if spreading strands a pod
    planned: Hosts = field(default_factory=dict)  # a node for each replica, if some order of arrival could


def steering(pool: NodePool, pod_sets: PodSets) -> Steering:
    """For pods that fit. In a pool that may grow, a stranded pod just brings another node."""
    if len(pod_sets) < 2 or len(pool.infos) < 2 or pool.may_grow or _fit_in_any_order(pool, pod_sets):
        return Steering()
    order = hardest_first(pool, pod_sets)
    is_small = sum(each.replicas for each in pod_sets.values()) <= MOST_PLANNED
    has_affinity = any(each.requirements.rules.near for each in pod_sets.values())
    if not has_affinity and (spread_out := first_fit(pool.copy(), pod_sets, order[::-1], spread=True)):
        return Steering(planned=spread_out if is_small else {})
    hosts = first_fit(pool.copy(), pod_sets, order, spread=True) or pack(pool, pod_sets).hosts
    return Steering({name: sorted(set(nodes)) for name, nodes in hosts.items()}, hosts if is_small else {})


def _fit_in_any_order(pool: NodePool, pod_sets: PodSets) -> bool:
    """Whether the other pods are too few to close all of any pod's nodes to it. False is always safe."""
    rules = [each.requirements.rules for each in pod_sets.values()]
    with_ports = [each.ports for each in rules if each.ports]
    if any(each.near or each.away for each in rules) or any(
        ports_clash(ports, others) for index, ports in enumerate(with_ports) for others in with_ports[:index]
    ):
        return False
    missing = {name: each.replicas - len(each.running_on) for name, each in pod_sets.items()}
    totals = {"pods": sum(missing.values())}
    for name, each in pod_sets.items():
        for resource, amount in each.requirements.requests.items():
            totals[resource] = totals.get(resource, 0) + amount * missing[name]

    for name, each in pod_sets.items():
        requirements, own = each.requirements, {"pods": 1, **each.requirements.requests}
        if missing[name] <= 0:
            continue
        # For each of its nodes, the least part of the others' requests that closes it, and of which resource.
        parts = []
        for info in pool.infos:
            if info.space_for(requirements) and not pool.barrier(info.node, requirements, -1, {}):
                free = {"pods": info.pods, **info.free}
                parts.append({r: (free[r] - n + 1) / max(totals[r] - n, 1e-9) for r, n in own.items() if n})
        if requirements.rules.apart or requirements.rules.ports:  # Its other replicas close a node each.
            parts = sorted(parts, key=lambda part: min(part.values()))[
                : max(len(parts) - missing[name] + 1, 0)
            ]
        scarce = {resource for part in parts for resource, share in part.items() if share <= 1}
        least = [min(part.values()) for part in parts]
        if max(least, default=0) <= 1 and sum(least) <= len(scarce):
            return False
    return True
