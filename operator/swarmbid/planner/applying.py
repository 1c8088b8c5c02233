"""The cluster's snapshot as it would be if the files were applied."""

import asyncio
import time
from collections.abc import Mapping

from pydantic import ValidationError

from swarmbid.api.app import AppSpec
from swarmbid.api.capacity import CapacitySpec
from swarmbid.auction.model.problem import DEFAULT_STRATEGY, Rates
from swarmbid.kube.objects import Json, annotations_of, dig, key_of, timestamp
from swarmbid.kube.resources import CONFIG_MAPS
from swarmbid.planner.cluster import Cluster, Forbidden
from swarmbid.planner.errors import note
from swarmbid.planner.input.loader import Manifest
from swarmbid.planner.input.validation import check_native
from swarmbid.planner.inventory import GivenApp, Inventory, referenced_workloads
from swarmbid.planner.private_terms import rates_of, run_queries
from swarmbid.planner.snapshot import ClusterSnapshot
from swarmbid.state.informers import DEPENDENCIES
from swarmbid.state.pod_dry_run import dry_run_pod
from swarmbid.text import NAMES_SHOWN, abbreviated
from swarmbid.workloads.registry import KINDS

_PARALLEL_READS = 16


async def live_rates(
    cluster: Cluster, specs: Mapping[str, CapacitySpec], inventory: Inventory, prometheus_url: str | None
) -> dict[str, Rates]:
    """Those that the user may read. A ConfigMap in the files replaces the cluster's. Raises Failure."""
    found: dict[str, tuple[CapacitySpec, Json | None]] = {}
    forbidden, slots = [], asyncio.Semaphore(_PARALLEL_READS)

    async def read(name: str, spec: CapacitySpec) -> None:
        if (source := spec.terms_from) and source.config_map is None:
            found[name] = spec, None
        elif source and source.config_map:
            try:
                async with slots:
                    key = name, source.config_map
                    found[name] = spec, inventory.config_map(*key) or await cluster.get(CONFIG_MAPS, key)
            except Forbidden:
                forbidden.append(name)

    await asyncio.gather(*(read(name, spec) for name, spec in specs.items()))
    if forbidden:
        note(
            f"you may not read the private terms of {abbreviated(sorted(forbidden), NAMES_SHOWN)}; "
            "this plan uses the list terms there, so the cluster may decide otherwise"
        )
    return rates_of(found, await run_queries(found, prometheus_url) if prometheus_url else {})


async def try_pods(cluster: Cluster, snapshot: ClusterSnapshot, app: Json) -> None:
    """Puts into the snapshot what admission makes of the app's pods. A dry run stores nothing."""
    with snapshot.undone():
        snapshot.put_app(app)
        view = snapshot.view(key_of(app), DEFAULT_STRATEGY)
    names = [name for name, desired in view.desired.items() if desired.needs_dry_run]
    asked = (
        dry_run_pod(
            cluster.client, view.owned, desired.resolved, view.ownership(desired.target), view.fleet.now
        )
        for desired in map(view.desired.__getitem__, names)
    )
    answers = dict(zip(names, await asyncio.gather(*asked), strict=True))
    # The files may bring what the pod lacks today, such as its ServiceAccount, so a refusal decides nothing.
    snapshot.dry_runs[key_of(app)] = {name: answer for name, answer in answers.items() if answer.spec}
    if failed := [name for name, answer in answers.items() if not answer.spec]:
        note(
            f"{view.app.name}: what admission adds to the pods of {abbreviated(failed, NAMES_SHOWN)} is not "
            f"counted, so the cluster may decide otherwise; their dry run failed: {answers[failed[0]].error}"
        )


def as_applied(app: GivenApp, snapshot: ClusterSnapshot) -> Json:
    """The app as the API server would store it. If it already exists, it keeps its allocation."""
    spec = app.spec.model_dump(by_alias=True, exclude_unset=True)
    live = snapshot.find("MicroserviceApp", (app.namespace, app.name))
    if live is None:
        metadata = _new_metadata(app.manifest, app.namespace)
        return {"kind": "MicroserviceApp", "metadata": metadata, "spec": spec}
    live = live | {"metadata": live["metadata"] | {"annotations": annotations_of(live) | app.annotations}}
    try:
        if AppSpec.model_validate(live["spec"]) == app.spec:
            return live
    except ValidationError:
        pass  # The stored spec is invalid, so the file counts as an edit.
    metadata = live["metadata"] | {"generation": live["metadata"]["generation"] + 1}
    return live | {"metadata": metadata, "spec": spec}


def apply_others(inventory: Inventory, snapshot: ClusterSnapshot) -> None:
    for manifest in (found for resource in DEPENDENCIES for found in inventory.of_kind(resource.kind)):
        namespace = inventory.namespace_of(manifest)
        if not snapshot.find(manifest.kind, (namespace, manifest.name)):
            snapshot.put(manifest.body | {"metadata": _new_metadata(manifest, namespace)})
    named = referenced_workloads(inventory.apps)
    for manifest in (each for kind in KINDS for each in inventory.of_kind(kind)):
        namespace = inventory.namespace_of(manifest)
        if (manifest.kind, namespace, manifest.name) in named:
            check_native(manifest)
            live = snapshot.find(manifest.kind, (namespace, manifest.name))
            # A count that the file leaves out is an autoscaler's, and `kubectl apply` leaves it alone.
            spec = {"replicas": dig(live, "spec", "replicas")} | manifest.body["spec"]
            new = {"kind": manifest.kind, "metadata": _new_metadata(manifest, namespace)}
            snapshot.put(inventory.autoscaled((live or new) | {"spec": spec}, namespace))


def _new_metadata(manifest: Manifest, namespace: str) -> Json:
    return {
        "name": manifest.name,
        "namespace": namespace,
        "uid": f"planned/{manifest.kind}/{namespace}/{manifest.name}",
        "generation": 1,
        "creationTimestamp": timestamp(time.time()),
        "labels": dig(manifest.body, "metadata", "labels"),
        "annotations": dig(manifest.body, "metadata", "annotations"),
    }
