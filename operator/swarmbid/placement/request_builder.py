"""Builds placement requests from the demands to auction: what is kept, credited and may be split."""

from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import replace

from swarmbid.api.app import MAX_SHARES
from swarmbid.auction.model.problem import Demand, Request, Resources
from swarmbid.auction.model.quantities import add
from swarmbid.auction.model.quote import Quote
from swarmbid.auction.model.shares import microservice_of, with_shares
from swarmbid.kube.objects import Json
from swarmbid.placement.app.diff import AppDiff
from swarmbid.placement.request import PlacementRequest, Policy
from swarmbid.placement.view import AppView
from swarmbid.scheduling.demands import demand_for, request_for
from swarmbid.scheduling.pod_affinity import Member, affinity_rules
from swarmbid.scheduling.priority import priority_class, with_priority
from swarmbid.scheduling.requests import charge
from swarmbid.scheduling.share_sizes import ShareRule, Shares, reduced
from swarmbid.scheduling.splitting import splittable
from swarmbid.scheduling.topology_spread import with_spread
from swarmbid.state.auction_status import PodSetSpec, pod_sets_of
from swarmbid.state.reservations import ALREADY_RUNNING, Rank
from swarmbid.workloads.assignment import Assignment
from swarmbid.workloads.microservice import Desired
from swarmbid.workloads.owned import owned_kind


def build_requests(
    diff: AppDiff,
    policy: Policy,
    demands: Mapping[str, Demand],
    *,
    kept_shares: Mapping[str, Shares] = {},
    beside: Mapping[str, Shares] = {},
    relaxed: Container[str] = (),
    released: tuple[str, ...] = (),
    as_running: Mapping[str, Shares] = {},
) -> Iterator[PlacementRequest]:
    """One request for each way to meet the microservices' pod affinity; usually there is one.

    A demand with shares `beside` it is for further room: those stay, and it may join any of them.
    The `relaxed` microservices may go to fewer capacities or zones than they ask for.
    Those `as_running` keep these shares, even if that makes more than they may have.
    """
    view, desired = diff.view, diff.view.desired
    demands = {name: _as_moved(desired[name], demands[name]) for name in view.specs if name in demands}
    kept = {name: desired[name].shrunk(a) if name in desired else a for name, a in diff.active.items()}
    rules = {
        name: _share_rule(diff, policy, demand, kept_shares.get(name), is_relaxed=name in relaxed)
        for name, demand in demands.items()
        if view.specs[name].most_capacities > 1 and demand.replicas > 1
    }
    rules |= {name: ShareRule(1, MAX_SHARES, shares) for name, shares in as_running.items()}
    unpinned = {name: [s.pod for s in pods] for name in demands if (pods := desired[name].unpinned_pods)}
    hosts = (view.cluster.capacity_of(pod) for pods in unpinned.values() for pod in pods)
    freed = frozenset(filter(None, hosts))
    if rules or any(spec.calls for spec in view.specs.values()) or any(a.shares for a in kept.values()):
        demands = {name: replace(d, avoid=d.avoid | view.fleet.lagging) for name, d in demands.items()}
    credit = _credit(diff, (name for name in (*demands, *released) if not beside.get(name)))
    problem = replace(_problem(diff, demands, kept, beside), credit=credit)
    members = {
        name: Member(d.resolved.labels, d.pod_spec, [s.pod.uid for s in d.live_pods if s.pod.node])
        for name, d in desired.items()
        if name in demands or name in kept
    }
    for affinity in affinity_rules(view.app.namespace, members, demands, view.cluster):
        pod_specs = {}
        for name, demand in demands.items():
            pod = affinity.added_to(name, desired[name].requirements)
            pod = with_spread(pod, diff.spread_constraints(name), 0 if name in relaxed else demand.replicas)
            pod = with_priority(pod, _priority_class(view, desired[name]))
            pod_specs[name] = PodSetSpec(pod.constraints, desired[name].target.uid)
        tied = replace(problem, colocate=problem.colocate + affinity.colocate)
        yield PlacementRequest(
            policy=policy,
            generation=view.app.generation,
            problem=tied,
            pod_specs=pod_specs,
            microservices=tuple(demands),
            rank=_rank(view, policy),
            released=released,
            unpinned_pods={name: [pod.uid for pod in pods] for name, pods in unpinned.items()},
            freed=freed,
            is_exact=affinity.exact,
            rules=splittable(rules, tied, pod_sets_of(tied, pod_specs)) if rules else {},
        )


def as_recorded(diff: AppDiff, assignments: Mapping[str, Assignment]) -> Request:
    """The app with every microservice kept where `assignments` has it."""
    return _problem(diff, {}, {name: assigned for name, assigned in assignments.items() if assigned.active})


def _problem(
    diff: AppDiff,
    auctioned: Mapping[str, Demand],
    kept: Mapping[str, Assignment],
    beside: Mapping[str, Shares] = {},
) -> Request:
    view, demands, shares = diff.view, [], dict[str, list[Demand]]()
    assert view.parsed.spec is not None
    for name, spec in view.specs.items():
        if name in auctioned:
            demands.append(demand := auctioned[name])
            staying = replace(demand, only=None, avoid=frozenset())
            if others := [replace(staying, replicas=n, kept=c) for c, n in beside.get(name, {}).items()]:
                shares[name] = [demand, *others]
        elif assignment := kept.get(name):
            demand = demand_for(spec, assignment.requirements.requests, assignment.replicas)
            demands.append(replace(demand, kept=assignment.capacity))
            if assignment.shares:
                shares[name] = [replace(demand, replicas=n, kept=c) for c, n in assignment.counts.items()]
    parts = (part for assignment in diff.active.values() for part in assignment.parts if part.quote)
    quotes = {part.capacity: Quote.from_text(part.quote) for part in parts}
    problem = with_shares(request_for(view.app.uid, view.parsed.spec, view.strategy, demands), shares)
    if beside:
        apart = (group for group in problem.spread if not beside.keys() >= set(map(microservice_of, group)))
        problem = replace(problem, spread=tuple(apart))
    rates = {capacity: quote.rates() for capacity, quote in quotes.items() if quote}
    return replace(problem, kept_rates=rates) if rates else problem


def _share_rule(
    diff: AppDiff, policy: Policy, demand: Demand, kept: Shares | None, *, is_relaxed: bool
) -> ShareRule:
    """`kept` are the shares that stay; left out, all do if the demand is in place."""
    desired, assignment = diff.view.desired[demand.name], diff.assignments.get(demand.name)
    if kept is None and demand.only:
        goes_on = assignment and assignment.active and desired.has_workload_of(assignment) and assignment
        kept = goes_on.counts if goes_on else diff.view.current_shares(demand.name)
    spec, kept = desired.resolved.spec, kept or {}
    largest = dict(Counter(kept).most_common(spec.most_capacities))
    staying = {capacity: count for capacity, count in kept.items() if capacity in largest}
    running = reduced(staying, demand.replicas, evenly=desired.spreads_evenly)
    avoided = demand.avoid.union(assignment.avoided if assignment and policy.heeds_backoff else ())
    return ShareRule(
        fewest=1 if is_relaxed else spec.min_capacities or 1,
        most=spec.most_capacities,
        running=running,
        ceilings={capacity: running.get(capacity, 0) for capacity in sorted(avoided)},
        is_recorded=policy.keeps_shares,
        may_even=policy.may_even_shares,
    )


def _as_moved(desired: Desired, demand: Demand) -> Demand:
    may_move = demand.replicas and demand.only is None
    if not (may_move and desired.moves_by_recreation and desired.scaled_outside and desired.workload):
        return demand
    kind = owned_kind(desired.resolved)
    return replace(demand, replicas=kind.replicas_to_move(desired.workload, demand.replicas))


def _priority_class(view: AppView, desired: Desired) -> Json:
    own = desired.pod_spec.get("priorityClassName")
    name = (desired.target.owned and view.app.priority_class_name) or own
    return priority_class(name if isinstance(name, str) else None, view.cluster)


def _rank(view: AppView, policy: Policy) -> Rank:
    if policy.priority is not None:
        return Rank(policy.priority)
    rank = Rank.of(reservation) if (reservation := view.app.claim.reservation) else Rank(0)
    # An import takes no room that was free, so no reservation loses by it.
    is_imported = not view.observed and any(desired.unpinned_pods for desired in view.desired.values())
    if (view.observed or is_imported) and not rank.preempts:
        rank = rank._replace(waiting_since=ALREADY_RUNNING)
    ignores_reservations = policy.ignores_reservations or is_imported
    return rank._replace(priority=view.priority, ignores_reservations=ignores_reservations)


def _credit(diff: AppDiff, names: Iterable[str]) -> dict[str, Resources]:
    """By capacity, what these microservices are charged now."""
    view, credit = diff.view, dict[str, Resources]()
    for name in names:
        assignment = diff.assignments.get(name)
        pods = view.observed[name].pods if assignment else view.desired[name].pods
        sizes: dict[str, list[Resources]] = {c: [] for c in assignment.counts} if assignment else {}
        for pod in (state.pod for state in pods if state.pod.capacity):
            if capacity := view.cluster.capacity_of(pod):
                sizes.setdefault(capacity, []).append(pod.requests)
        for capacity, of_pods in sizes.items():
            here = assignment.part_on(capacity) if assignment else None
            requests, replicas = (here.requirements.requests, here.replicas) if here else ({}, 0)
            credit[capacity] = add(credit.get(capacity, {}), charge(requests, replicas, of_pods))
    return credit
