"""`plan` without a cluster: auctions the apps in files, one after another."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from swarmbid.auction.explain.breakdown import appraise
from swarmbid.auction.explain.idle_auction import idle_auction
from swarmbid.auction.model.problem import DEFAULT_STRATEGY, Request
from swarmbid.auction.model.shares import microservice_of
from swarmbid.auction.protocol.evidence import Evidence
from swarmbid.auction.protocol.in_process import Result
from swarmbid.kube.objects import Json, Lookup
from swarmbid.planner.errors import Failure, note
from swarmbid.planner.input.loader import Manifest
from swarmbid.planner.inventory import GivenApp
from swarmbid.planner.offline_cluster import OfflineCluster
from swarmbid.planner.preparation import inventory_of
from swarmbid.planner.trial import Effort, Run, auctioned, not_placed, place, report
from swarmbid.scheduling.capacity_fit import Room, from_scratch, idle_host
from swarmbid.scheduling.demands import request_for
from swarmbid.scheduling.node_fit import PodSet
from swarmbid.scheduling.pod_affinity import (
    AffinityRules,
    PodInfo,
    affinity_rules,
    anti_affinity_of,
    member_of,
)
from swarmbid.scheduling.pod_constraints import PodRequirements
from swarmbid.scheduling.resolve import (
    Resolved,
    Unplaceable,
    has_gate,
    is_missing_job,
    resolve,
)
from swarmbid.scheduling.share_sizes import ShareRule
from swarmbid.scheduling.splitting import Splitting, layout_of, splittable
from swarmbid.scheduling.topology_spread import spread_of, with_reach, with_spread


@dataclass(frozen=True, slots=True)
class OfflineTrial:
    cluster: OfflineCluster
    app: GivenApp
    request: Request
    microservices: Mapping[str, Resolved]

    @property
    def strategy(self) -> str:
        return self.request.strategy

    def outcome(self, strategy: str, effort: Effort, *, keep: bool) -> Json:
        members = {name: member_of(each) for name, each in self.microservices.items()}
        outcome: Json = {}
        for rules in affinity_rules(self.app.namespace, members, members, self.cluster):
            request = replace(
                self.request, strategy=strategy, colocate=self.request.colocate + rules.colocate
            )
            is_placed, outcome = self._auction(request, rules, effort, keep=keep)
            if is_placed:
                break
        return outcome

    def _auction(
        self, request: Request, rules: AffinityRules, effort: Effort, *, keep: bool
    ) -> tuple[bool, Json]:
        cluster = self.cluster
        whole = {
            name: PodSet(
                self._announced(request, name, rules.added_to(name, each.requirements)), each.replicas
            )
            for name, each in self.microservices.items()
        }
        specs = {name: each.spec for name, each in self.microservices.items() if each.replicas > 1}
        share_rules = {
            n: ShareRule(s.min_capacities or 1, s.most_capacities)
            for n, s in specs.items()
            if s.most_capacities > 1
        }
        splitting = Splitting(
            cluster.market, request, whole, splittable(share_rules, request, whole), cluster.rates
        )

        def rooms(name: str) -> tuple[Room, Mapping[str, PodSet]]:
            return cluster.rooms[name], whole

        split = splitting.split(splitting.estimate.fit(rooms)) if splitting.rules else None
        evidence = Evidence()
        for problem, pod_sets in filter(
            None, (split, (request, whole) if splitting.may_stay_whole else None)
        ):
            result = effort.auction(cluster.market, problem, partial(cluster.host, request.app, pod_sets))
            if (allocation := result.verdict.allocation) is not None:
                is_exact = not splitting.rules or splitting.is_optimal(layout_of(problem, allocation), rooms)
                return True, self._placed(
                    result, pod_sets, effort, is_exact=is_exact and rules.exact, keep=keep
                )
            evidence = result.evidence

        def on_idle() -> Result:
            announcement = cluster.market.announce_idle(request, evidence.quoted)
            return idle_auction(announcement, lambda name: idle_host(cluster.rooms[name], request.app, whole))

        if splitting.rules:
            why = splitting.refusal(
                evidence, rooms, lambda name: (cluster.rooms[name].when_idle(), from_scratch(whole))
            )
        else:
            why = effort.diagnosed(cluster.market, request, evidence, on_idle)
        return False, not_placed(why.reason(is_exact=rules.exact), why.message)

    def _announced(self, request: Request, name: str, requirements: PodRequirements) -> PodRequirements:
        cluster, resolved = self.cluster, self.microservices[name]
        if spread := spread_of(resolved):
            spread = with_reach(
                spread, resolved.requirements, name, request, cluster.market, cluster.empty_rooms.get
            )
        return with_spread(requirements, spread, resolved.replicas)

    def _placed(
        self, result: Result, pod_sets: Mapping[str, PodSet], effort: Effort, *, is_exact: bool, keep: bool
    ) -> Json:
        cluster, allocation = self.cluster, result.verdict.allocation or {}
        for capacity in sorted(set(allocation.values())) if keep else ():
            share = {name: pod_sets[name] for name, winner in allocation.items() if winner == capacity}
            for name, nodes in cluster.take(capacity, self.request.app, share).items():
                member = member_of(self.microservices[microservice_of(name)])
                terms = anti_affinity_of(member.pod_spec)
                for node in nodes:
                    cluster.add_pod(PodInfo("", self.app.namespace, member.labels, node, terms))
        return auctioned(appraise(result.announcement, allocation), result, effort, is_exact=is_exact)


def plan_offline(manifests: Sequence[Manifest], namespace: str, run: Run) -> Json:
    """Raises Failure."""
    inventory = inventory_of(manifests, namespace)
    if not inventory.capacities:
        raise Failure("the input holds no Capacity; add some with -f, or pass --cluster")
    strategies = [run.strategy or app.strategy(DEFAULT_STRATEGY) for app in inventory.apps]
    pods = _resolve_all(inventory.apps, inventory)
    cluster = OfflineCluster(inventory, run.prometheus_url)
    outcomes = []
    for app, chosen, resolved in zip(inventory.apps, strategies, pods, strict=True):
        demands = (each.demand for each in resolved)
        request = request_for(f"{app.namespace}/{app.name}", app.spec, chosen, demands)
        trial = OfflineTrial(cluster, app, request, {each.spec.name: each for each in resolved})
        outcomes.append(place(app, trial, run))
    return report(outcomes, {name: each.spec for name, each in inventory.capacities.items()}, cluster.market)


def _resolve_all(apps: Sequence[GivenApp], lookup: Lookup) -> list[list[Resolved]]:
    """The pods of each app's microservices. Raises Failure, naming every one that cannot be resolved."""
    claims: dict[tuple[str, str, str], str] = {}
    faults = []
    by_app: list[list[Resolved]] = []
    for app in apps:
        by_app.append(resolved := [])
        missing_jobs = []
        for index, microservice in enumerate(app.spec.microservices):
            field = f"spec.microservices[{index}]"
            try:
                resolved.append(resolve(microservice, (app.namespace, app.name), lookup, needs_gate=False))
            except Unplaceable as error:
                if is_missing_job(microservice, error):
                    missing_jobs.append(app.manifest.says(f"{field}: {error}"))
                else:
                    faults.append(app.manifest.says(f"{field}: {error}"))
            if ref := microservice.workload_ref:
                owner = claims.setdefault((app.namespace, ref.kind, ref.name), app.name)
                if owner != app.name:
                    faults.append(
                        app.manifest.says(f"{field}: {ref.kind} {ref.name} belongs to the app {owner}")
                    )
        for message in missing_jobs:  # As in a cluster, an app does not wait for a Job that may have ended.
            (note if resolved else faults.append)(message)
        if cron_jobs := [each.spec.name for each in resolved if each.kind == "CronJob"]:
            note(
                app.manifest.says(
                    f"{', '.join(cron_jobs)}: a CronJob takes room, and has a price, only while it runs"
                )
            )
        ungated = [
            each.spec.name
            for each in resolved
            if each.spec.workload_ref and not has_gate(each.template["spec"])
        ]
        if ungated:
            note(
                app.manifest.says(
                    f"no scheduling gate yet on {', '.join(ungated)}; `swarmbid import` adds it"
                )
            )
    if faults:
        raise Failure(*faults)
    return by_app
