"""`plan` without a cluster: places the apps in files, one after another and each from scratch."""

import time
from collections.abc import Sequence
from functools import partial

from swarmbid.api.status import AppStatus
from swarmbid.auction.model.problem import DEFAULT_STRATEGY
from swarmbid.kube.objects import Json
from swarmbid.placement.app.reader import AppReader
from swarmbid.placement.view import ParsedSpec
from swarmbid.planner.dry_run import DryRun, Run, place
from swarmbid.planner.errors import Failure, note
from swarmbid.planner.input.loader import Manifest
from swarmbid.planner.inventory import GivenApp, Inventory
from swarmbid.planner.offline_cluster import OfflineCluster, OfflineRooms
from swarmbid.planner.report import auctioned, report, why_waiting
from swarmbid.planner.scope import inventory_of
from swarmbid.state.apps import App, AppClaim
from swarmbid.workloads.pods import has_gate
from swarmbid.workloads.registry import pod_template_of
from swarmbid.workloads.resolve import Unplaceable, may_have_ended


def plan_offline(manifests: Sequence[Manifest], namespace: str, run: Run) -> Json:
    """Raises Failure."""
    inventory = inventory_of(manifests, namespace)
    if not inventory.capacities:
        raise Failure("the input holds no Capacity; add some with -f, or pass --cluster")
    strategies = [run.strategy or app.strategy(DEFAULT_STRATEGY) for app in inventory.apps]
    cluster = OfflineCluster(inventory)
    readers = [_reader(app, cluster) for app in inventory.apps]
    _check_workloads(inventory, readers)
    rooms = OfflineRooms(inventory, cluster, run.prometheus_url)
    outcomes = [
        place(app, strategy, run, rooms.rates, partial(_outcome, rooms, reader))
        for app, strategy, reader in zip(inventory.apps, strategies, readers, strict=True)
    ]
    specs = {name: given.spec for name, given in inventory.capacities.items()}
    return report(outcomes, specs, rooms.fleet.market)


def _reader(given: GivenApp, cluster: OfflineCluster) -> AppReader:
    """For the app as it would be just after `kubectl apply`, but without its priority."""
    key, uid = (given.namespace, given.name), f"{given.namespace}/{given.name}"
    names = {"microservices": [{"name": microservice.name} for microservice in given.spec.microservices]}
    app = App(key, 0, 1, "", False, {}, names, AppStatus(), AppClaim(uid, {}, "", uid, 0, None))
    return AppReader(app, ParsedSpec.of(app, given.spec), cluster)


def _outcome(rooms: OfflineRooms, reader: AppReader, dry_run: DryRun) -> Json:
    view = reader.view(rooms.fleet, time.time(), dry_run.strategy)
    plan = dry_run.decide(view)
    if waiting := why_waiting(view, plan):
        return waiting
    assert plan.recorded is not None
    request, priced, decision, breakdown, _ = plan.recorded
    assert decision is not None
    if dry_run.is_final:
        rooms.take(view, request.query.pod_sets, decision.verdict.allocation or {})
    return auctioned(breakdown, request, priced, decision, explains=dry_run.run.explain)


def _check_workloads(inventory: Inventory, readers: Sequence[AppReader]) -> None:
    """What would keep an app waiting in a cluster is bad input here. Raises Failure, naming all of it."""
    claims: dict[tuple[str, str, str], str] = {}
    faults: list[str] = []
    for app, reader in zip(inventory.apps, readers, strict=True):
        says, resolved, missing, ungated = app.manifest.says, [], list[str](), []
        for index, microservice in enumerate(app.spec.microservices):
            field, ref = f"spec.microservices[{index}]", microservice.workload_ref
            try:
                resolved.append(reader.resolved(microservice))
            except Unplaceable as error:
                (missing if may_have_ended(microservice, error) else faults).append(says(f"{field}: {error}"))
            owner = claims.setdefault((app.namespace, ref.kind, ref.name), app.name) if ref else app.name
            if ref and owner != app.name:
                faults.append(says(f"{field}: {ref.kind} {ref.name} belongs to the app {owner}"))
            body = ref and inventory.get(ref.kind, app.namespace, ref.name)
            if body and not has_gate(pod_template_of(body)["spec"]):
                ungated.append(microservice.name)
        if resolved:  # As in a cluster, an app does not wait for a workload that may have ended.
            for message in missing:
                note(message)
        else:
            faults += missing
        for kind in dict.fromkeys(found.kind for found in resolved if found.kind.has_runs):
            names = ", ".join(found.spec.name for found in resolved if found.kind is kind)
            note(says(f"{names}: a {kind.name} takes room, and has a price, only while it runs"))
        if ungated:
            note(says(f"no scheduling gate yet on {', '.join(ungated)}; `swarmbid import` adds it"))
    if faults:
        raise Failure(*faults)
