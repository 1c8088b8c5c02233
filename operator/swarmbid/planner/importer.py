"""Gates the workloads of some manifests, and adds the apps that refer to them."""

import copy
import re
from collections.abc import Iterable, Sequence

from swarmbid.api.calls import MAX_CALLS
from swarmbid.api.groups import MAX_MICROSERVICES
from swarmbid.api.names import API_VERSION, GATE
from swarmbid.kube.objects import Json, dig, digest
from swarmbid.planner.call_finder import CallFinder
from swarmbid.planner.errors import Failure, note
from swarmbid.planner.input.live_copy import without_server_fields
from swarmbid.planner.input.loader import Manifest
from swarmbid.planner.input.notes import Notes, gathered_notes
from swarmbid.planner.input.validation import AppObject, checked, is_ours, is_workload
from swarmbid.planner.input.workloads import HOOK, no_workload, runs_pods, why_not_placed
from swarmbid.workloads.registry import KINDS, pod_template_of
from swarmbid.workloads.workload import is_hook

_MAX_NAME_LENGTH = 63
_MAX_CAPACITIES = 3

_Workload = tuple[str, str]  # kind and name


def imported(
    manifests: Sequence[Manifest], name: str, namespace: str | None = None, *, finds_calls: bool = True
) -> list[Manifest]:
    """The objects to print. An app in the input is extended, so a second run changes nothing."""
    with gathered_notes() as notes:
        kept = _to_apply(manifests, namespace or "default", notes)
        workloads = [each for each in kept if runs_pods(each) and _can_be_placed(each, namespace, notes)]
        if not workloads:
            raise Failure(no_workload(manifests))
        kept = _with_apps(kept, workloads, name, namespace, notes)
    if finds_calls:
        _add_calls(kept, name, namespace or "default")
    return kept


def _add_calls(manifests: Sequence[Manifest], name: str, default_namespace: str) -> None:
    """Only to the apps of that name. The calls that they have stay as they are."""
    finder = CallFinder(manifests, default_namespace)
    apps = [
        each for each in manifests if is_ours(each) and (each.kind, each.name) == ("MicroserviceApp", name)
    ]
    for app in apps:
        microservices = app.body["spec"]["microservices"]
        if (found := finder.calls(app.namespace or default_namespace, microservices)) is None:
            continue
        written = {(each["name"], call["to"]) for each in microservices for call in each.get("calls") or ()}
        new = [pair for pair in found if pair not in written]
        added, by_name = new[: MAX_CALLS - len(written)], {each["name"]: each for each in microservices}
        for caller, callee in added:
            by_name[caller]["calls"] = [*(by_name[caller].get("calls") or ()), {"to": callee}]
        parts = [f"found {len(found)} call{'s' * (len(found) != 1)} between the microservices of {app.title}"]
        parts += [f"kept the {len(written)} that it had, and added {len(added)}"] if written else []
        parts += (
            [f"{len(new) - len(added)} are left out, as an app holds {MAX_CALLS}"] if new != added else []
        )
        note("; ".join(parts))


def _to_apply(manifests: Sequence[Manifest], namespace: str, notes: Notes) -> list[Manifest]:
    """Copies, each object once."""
    kept: dict[object, Manifest] = {}
    for position, each in enumerate(manifests):
        if each.group == "kustomize.config.k8s.io":
            notes.add(each, "left out; to have it applied, pass its folder with -k")
            continue
        each = Manifest(each.origin, copy.deepcopy(each.body))
        if without_server_fields(each.body):
            notes.add(each, "copied from a cluster, so the fields that the API server sets are left out")
        identity = (each.group, each.kind, each.namespace or namespace, each.name) if each.name else position
        # Bundles often repeat a shared object, which does no harm.
        if (first := kept.setdefault(identity, each)).body != each.body:
            raise each.repeats(first)
    return list(kept.values())


def _with_apps(
    kept: list[Manifest], workloads: Sequence[Manifest], name: str, namespace: str | None, notes: Notes
) -> list[Manifest]:
    default_namespace = namespace or "default"
    apps = [each for each in kept if is_ours(each) and each.kind == "MicroserviceApp"]
    claimed: dict[tuple[str, str, str], Manifest] = {
        (app.namespace or default_namespace, each.workload_ref.kind, each.workload_ref.name): app
        for app in apps
        for each in checked(app, AppObject).spec.microservices
        if each.workload_ref
    }
    given = {(e.namespace or default_namespace, e.kind, e.name): e for e in kept if is_workload(e)}
    for (place, kind, workload_name), owning_app in claimed.items():
        found = given.get((place, kind, workload_name))
        if found is None:
            note(owning_app.says(f"refers to {kind} {workload_name}, which is not in the input"))
        elif is_hook(found.body):
            _drop_reference(owning_app, found)

    unclaimed: dict[str, list[Manifest]] = {}
    for workload in workloads:
        _add_gate(workload.body)
        owner = claimed.get((workload.namespace or default_namespace, workload.kind, workload.name))
        if owner is None:
            unclaimed.setdefault(workload.namespace or default_namespace, []).append(workload)
        elif owner.name != name:
            notes.add(workload, f"stays with the app {owner.name}")
    unsettled = [each.name for each in unclaimed.get(default_namespace, ()) if not each.namespace]
    if unsettled and not namespace and len(unclaimed) > 1:
        note(f"taken to be in the namespace default, which -n changes: {', '.join(unsettled)}")

    for place, members in unclaimed.items():
        app = next(
            (each for each in apps if (each.namespace or default_namespace, each.name) == (place, name)), None
        )
        if app is None:
            # Among several apps each names its namespace, or applying one could overwrite another.
            is_settled = len(unclaimed) > 1 or any(each.namespace for each in members)
            app = _new_app(name, place if is_settled else None)
            kept.append(app)
        _add_microservices(app, members)
    for app in (each for each in apps if not each.body["spec"]["microservices"]):
        note(app.says("left out, as it has no microservice left; delete it from the cluster"))
        kept.remove(app)
    return kept


def _can_be_placed(manifest: Manifest, namespace: str | None, notes: Notes) -> bool:
    obstacle = why_not_placed(manifest, namespace)
    if obstacle == HOOK and _remove_gate(manifest.body):
        notes.add(manifest, f"its scheduling gate is removed: {obstacle}")
    elif obstacle:
        notes.add(manifest, f"passed through unchanged: {obstacle}")
    return not obstacle


def _add_gate(workload: Json) -> None:
    pod = pod_template_of(workload)["spec"]
    gates = pod.get("schedulingGates") or []
    if {"name": GATE} not in gates:
        pod["schedulingGates"] = [*gates, {"name": GATE}]


def _remove_gate(workload: Json) -> bool:
    pod = pod_template_of(workload)["spec"]
    if {"name": GATE} not in (pod.get("schedulingGates") or ()):
        return False
    if others := [gate for gate in pod.pop("schedulingGates") if gate != {"name": GATE}]:
        pod["schedulingGates"] = others
    return True


def _drop_reference(app: Manifest, hook: Manifest) -> None:
    spec = app.body["spec"]
    for microservice in list(spec["microservices"]):
        reference = microservice.get("workloadRef") or {}
        if (reference.get("kind"), reference.get("name")) == (hook.kind, hook.name):
            spec["microservices"].remove(microservice)
            for caller in (each for each in spec["microservices"] if each.get("calls")):
                caller["calls"] = [call for call in caller["calls"] if call["to"] != microservice["name"]]
            for rule in filter(spec.get, ("colocate", "spread")):
                groups = ([name for name in group if name != microservice["name"]] for group in spec[rule])
                spec[rule] = [group for group in groups if len(group) > 1]
            note(app.says(f"no longer refers to the hook {hook.name}"))


def _new_app(name: str, namespace: str | None) -> Manifest:
    metadata = {"name": name} | ({"namespace": namespace} if namespace else {})
    body = {"apiVersion": API_VERSION, "kind": "MicroserviceApp", "metadata": metadata}
    return Manifest("--name", body | {"spec": {"microservices": []}})


def _add_microservices(app: Manifest, workloads: Sequence[Manifest]) -> None:
    microservices = app.body["spec"]["microservices"]
    by_identity = {(each.kind, each.name): each for each in workloads}
    if (count := len(microservices) + len(by_identity)) > MAX_MICROSERVICES:
        raise Failure(f"{count} workloads are too many for one app; import {MAX_MICROSERVICES} at a time")
    names = _microservice_names(by_identity, {each["name"] for each in microservices})
    for (kind, name), workload in by_identity.items():
        shares = {"maxCapacities": _MAX_CAPACITIES} if _may_overflow(workload.body) else {}
        microservices.append(
            {"name": names[kind, name], "workloadRef": {"kind": kind, "name": name}} | shares
        )
        if names[kind, name] != name:
            note(workload.says(f"its microservice is named {names[kind, name]}"))
    checked(app, AppObject)


def _may_overflow(workload: Json) -> bool:
    """A claim may tie all replicas to one place."""
    volumes = pod_template_of(workload)["spec"].get("volumes")
    has_claim = isinstance(volumes, list) and any(dig(each, "persistentVolumeClaim") for each in volumes)
    return KINDS[workload["kind"]].is_split_by_import and not has_claim


def _microservice_names(workloads: Iterable[_Workload], taken: set[str]) -> dict[_Workload, str]:
    """A workload's own name where that is valid and free, whatever the order of the files."""
    names: dict[_Workload, str] = {}
    ordered = sorted(workloads)
    for kind, name in ordered:
        if name == _as_label(name) and name not in taken:
            names[kind, name] = name
            taken.add(name)
    for kind, name in ordered:
        if (kind, name) not in names:
            suffixes = ("", f"-{kind.lower()}", f"-{digest([kind, name], 8)}")
            choices = [_as_label(name, suffix) for suffix in suffixes]
            names[kind, name] = next((choice for choice in choices if choice not in taken), choices[-1])
            taken.add(names[kind, name])
    return names


def _as_label(name: str, suffix: str = "") -> str:
    return re.sub("[^a-z0-9-]", "-", name)[: _MAX_NAME_LENGTH - len(suffix)].strip("-") + suffix
