"""`swarmbid import`: put existing manifests under swarmbid."""

import copy
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Annotated

import typer

from swarmbid.api.groups import MAX_MICROSERVICES
from swarmbid.api.names import API_VERSION, GATE
from swarmbid.cli.failure import reported
from swarmbid.cli.options import Files
from swarmbid.kube.objects import Json, dig, digest
from swarmbid.planner.errors import Failure, note
from swarmbid.planner.input.kubectl_yaml import to_yaml
from swarmbid.planner.input.loader import Manifest, read_manifests
from swarmbid.planner.input.validation import (
    WORKLOAD_GROUPS,
    AppObject,
    check_native,
    checked,
    is_ours,
    is_workload,
)
from swarmbid.scheduling.resolve import is_hook

_KINDS_WITH_PODS = ("DaemonSet", "CronJob", "Pod", "ReplicaSet", "ReplicationController", *WORKLOAD_GROUPS)
_MAX_NAME_LENGTH = 63

_Workload = tuple[str, str]  # kind and name


def import_manifests(
    files: Files,
    name: Annotated[str, typer.Option("--name", metavar="APP", help="The name of the MicroserviceApp.")],
    namespace: Annotated[
        str | None,
        typer.Option(
            "--namespace",
            "-n",
            metavar="NAME",
            help="The namespace that you will apply to, if only some of the manifests name it.",
        ),
    ] = None,
) -> None:
    """Put existing manifests under swarmbid.

    Prints them with the scheduling gate added to each Deployment, StatefulSet and Job, and then one
    MicroserviceApp for each namespace. Helm and Argo CD hooks are left ungated.
    The output feeds `kubectl apply -f -` and `swarmbid plan -f -`.
    """
    with reported():
        text = to_yaml(imported(read_manifests(files), name, namespace))
    sys.stdout.buffer.write(text.encode())


def imported(manifests: Sequence[Manifest], name: str, namespace: str | None = None) -> list[Json]:
    """The objects to print. An app in the input is extended, so a second run changes nothing."""
    default_namespace = namespace or "default"
    kept = [Manifest(each.origin, copy.deepcopy(each.body)) for each in manifests if _can_be_applied(each)]
    apps = [each for each in kept if is_ours(each) and each.kind == "MicroserviceApp"]
    claimed: dict[tuple[str, str, str], Manifest] = {
        (app.namespace or default_namespace, each.workload_ref.kind, each.workload_ref.name): app
        for app in apps
        for each in checked(app, AppObject).spec.microservices
        if each.workload_ref
    }
    workloads = [each for each in kept if _can_be_placed(each)]
    if not workloads:
        raise Failure("the input holds no Deployment, StatefulSet or Job to place")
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
            note(workload.says(f"stays with the app {owner.name}"))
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
    return [each.body for each in kept]


def _can_be_applied(manifest: Manifest) -> bool:
    if is_kustomization := manifest.group == "kustomize.config.k8s.io":
        note(manifest.says("left out; to have it applied, import the output of `kubectl kustomize`"))
    return not is_kustomization


def _can_be_placed(manifest: Manifest) -> bool:
    if manifest.kind not in _KINDS_WITH_PODS:
        return False
    if not is_workload(manifest):
        obstacle = "swarmbid places Deployments and StatefulSets of apps/v1 and Jobs of batch/v1"
    else:
        check_native(manifest)
        if not manifest.name:
            obstacle = "it has no name to refer to"
        elif is_hook(manifest.body):
            obstacle = "it is a hook, which runs apart from the app"
            if _remove_gate(manifest.body):
                note(manifest.says(f"its scheduling gate is removed: {obstacle}"))
                return False
        elif dig(manifest.body, "metadata", "ownerReferences"):
            obstacle = "another object owns it"
        elif dig(manifest.body, "spec", "template", "spec", "nodeName"):
            obstacle = "its template sets nodeName"
        else:
            return True
    note(manifest.says(f"passed through unchanged: {obstacle}"))
    return False


def _add_gate(workload: Json) -> None:
    pod = workload["spec"]["template"]["spec"]
    gates = pod.get("schedulingGates") or []
    if {"name": GATE} not in gates:
        pod["schedulingGates"] = [*gates, {"name": GATE}]


def _remove_gate(workload: Json) -> bool:
    pod = workload["spec"]["template"]["spec"]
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
            for rule in {"colocate", "spread"} & spec.keys():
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
        microservices.append({"name": names[kind, name], "workloadRef": {"kind": kind, "name": name}})
        if names[kind, name] != name:
            note(workload.says(f"its microservice is named {names[kind, name]}"))
    checked(app, AppObject)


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
