"""Hard topology spread constraints.

kube-scheduler counts only the domains of the nodes that a pod may go to. So a pin to a capacity with one zone
would satisfy any constraint on zones, with every replica in that zone.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from swarmbid.auction.costs.filters import place_checks
from swarmbid.auction.market.market import Market
from swarmbid.auction.model.problem import Request
from swarmbid.auction.model.tasks import tasks_of
from swarmbid.kube.objects import Json, dig
from swarmbid.scheduling.capacity_fit import Room
from swarmbid.scheduling.node import Node
from swarmbid.scheduling.node_fit import PodSet
from swarmbid.scheduling.pod_constraints import PodRequirements, Spread
from swarmbid.scheduling.selectors import matches_labels, tolerates
from swarmbid.scheduling.share_sizes import MOST_DOMAINS


def spread_of(pod_spec: Json, labels: Mapping[str, str]) -> list[Spread]:
    """The constraints that select the microservice's own pods."""
    constraints = pod_spec.get("topologySpreadConstraints")
    rules = []
    for each in constraints if isinstance(constraints, list) else ():
        try:
            is_hard = dig(each, "whenUnsatisfiable") == "DoNotSchedule"
            if is_hard and matches_labels(each["labelSelector"], labels):
                rule = Spread(
                    str(each["topologyKey"]), int(each["maxSkew"]), int(each.get("minDomains") or 1)
                )
                honors_taints = each.get("nodeTaintsPolicy") == "Honor"
                ignores_affinity = each.get("nodeAffinityPolicy") == "Ignore"
                rules.append(rule._replace(honors_taints=honors_taints, ignores_affinity=ignores_affinity))
        except (AttributeError, KeyError, TypeError, ValueError):
            continue  # A template may be malformed; the API server reports that.
    return rules


def with_spread(requirements: PodRequirements, rules: Sequence[Spread], replicas: int) -> PodRequirements:
    """No more domains are needed than there are replicas. With 0 replicas, for a share, none are."""
    fields = [[*rule[:3], reach if (reach := min(rule.reach, replicas)) > 1 else 0] for rule in rules]
    policies = {
        rule.key: [rule.honors_taints, rule.ignores_affinity, rule.in_cluster if replicas else 0]
        for rule in rules
        if rule.honors_taints or rule.ignores_affinity
    }
    return (
        requirements.with_constraints({"spread": fields, "spreadPolicies": policies})
        if fields
        else requirements
    )


def with_cluster_domains(
    rules: Sequence[Spread], pod: PodRequirements, nodes: Iterable[Node]
) -> list[Spread]:
    """A rule that ignores node affinity ignores the pin too, so other capacities' nodes count as empty."""
    labelled = [node for node in nodes if all(rule.key in node.labels for rule in rules)]
    tolerated = [
        n for n in labelled if n.usable and all(tolerates(pod.rules.tolerations, t) for t in n.taints)
    ]

    def count(rule: Spread) -> int:
        return len({node.labels[rule.key] for node in (tolerated if rule.honors_taints else labelled)})

    return [rule._replace(in_cluster=count(rule)) if rule.ignores_affinity else rule for rule in rules]


def with_reach(
    rules: Sequence[Spread],
    requirements: PodRequirements,
    name: str,
    request: Request,
    market: Market,
    empty_room: Callable[[str], Room | None],
) -> list[Spread]:
    """Each rule with the number of domains that the microservice's eligible capacities have.

    `request` has every microservice free to move. `empty_room` is None for a capacity that is being vacated.
    """
    table = market.table
    eligible = table.present & (~table.occupied | table.serving_only(request.app))
    for check in place_checks(table, next(task for task in tasks_of(request) if name in task.names)):
        eligible &= check.passes
    found: dict[str, set[str]] = {rule.key: set() for rule in rules}
    for row in np.flatnonzero(eligible).tolist():
        room = empty_room(table.terms[row].name)
        if room and room.nodes and room.fits_easily(request.app, {name: PodSet(requirements, 1)}):
            for key, domains in found.items():
                domains |= room.nodes.domains(requirements, key)
        if all(len(domains) >= MOST_DOMAINS for domains in found.values()):
            break
    return [rule._replace(reach=min(len(found[rule.key]), MOST_DOMAINS)) for rule in rules]
