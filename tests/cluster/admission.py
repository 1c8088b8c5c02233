"""Admission that changes or refuses the pods of one test's namespace."""

import json

from hack.cluster.api import ApiError, wait_for
from hack.cluster.objects import manifest, workload
from tests.cluster.world import container

GROUP = "admissionregistration.k8s.io/v1"
POD_RULE = {"apiGroups": [""], "apiVersions": ["v1"], "resources": ["pods"]}
_OWNER = {"apiVersion": "apps/v1", "kind": "ReplicaSet", "name": "probe", "uid": "1", "controller": True}


def only_in(world):
    return {"matchLabels": {"kubernetes.io/metadata.name": world.namespace}}


def try_pod(world):
    pod = manifest("v1", "Pod", "probe", world.namespace, spec={"containers": [container()]})
    pod["metadata"]["ownerReferences"] = [_OWNER]
    return world.api.create(pod, dry_run=True)


def is_refused(world):
    try:
        try_pod(world)
    except ApiError:
        return True
    return False


def _cel(value):
    """Without `dyn`, all values of a map must have one type."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)}: dyn({_cel(item)})" for key, item in value.items()) + "}"
    return f"[{', '.join(map(_cel, value))}]" if isinstance(value, list) else json.dumps(value)


def set_in_pods(world, path, value):
    """From now on, sets this field in every new pod that has an owner. A further call replaces the rule."""
    _mutate(world, POD_RULE | {"operations": ["CREATE"]}, path, value, lambda: try_pod(world))


def set_in_deployments(world, path, value):
    """The same for the pod template of every Deployment that has an owner, whenever it is written."""
    rule = {"apiGroups": ["apps"], "resources": ["deployments"], "operations": ["CREATE", "UPDATE"]}
    probe = workload("probe", world.namespace)
    probe["metadata"]["ownerReferences"] = [_OWNER]
    _mutate(
        world, POD_RULE | rule, f"/spec/template{path}", value, lambda: world.api.create(probe, dry_run=True)
    )


def _mutate(world, rule, path, value, try_one):
    patch = f"[JSONPatch{{op: 'add', path: '{path}', value: {_cel(value)}}}]"
    spec = {
        "reinvocationPolicy": "Never",
        "matchConstraints": {"namespaceSelector": only_in(world), "resourceRules": [rule]},
        "matchConditions": [{"name": "owned", "expression": "has(object.metadata.ownerReferences)"}],
        "mutations": [{"patchType": "JSONPatch", "jsonPatch": {"expression": patch}}],
    }
    name = world.namespace
    if world.api.find("MutatingAdmissionPolicy", name):
        world.api.patch("MutatingAdmissionPolicy", name, None, {"spec": spec})
    else:
        world.create(manifest(GROUP, "MutatingAdmissionPolicy", name, spec=spec))
        world.create(manifest(GROUP, "MutatingAdmissionPolicyBinding", name, spec={"policyName": name}))

    def is_in_force():
        found = try_one()
        for step in path.split("/")[1:]:
            found = found[int(step) if step.isdecimal() else step]
        return found == value

    wait_for(is_in_force, what="the policy")


def deny_pods(world, unless):
    """A validating policy refuses every new pod that does not meet the expression."""
    name, rule = world.namespace, POD_RULE | {"operations": ["CREATE"]}
    spec = {
        "matchConstraints": {"namespaceSelector": only_in(world), "resourceRules": [rule]},
        "validations": [{"expression": unless, "message": "not in this namespace"}],
    }
    world.create(manifest(GROUP, "ValidatingAdmissionPolicy", name, spec=spec))
    binding = {"policyName": name, "validationActions": ["Deny"]}
    world.create(manifest(GROUP, "ValidatingAdmissionPolicyBinding", name, spec=binding))
    wait_for(lambda: is_refused(world), what="the policy")


def enforce_pod_security(world, level):
    """`restricted` refuses the pods of every test, and None lifts that."""
    labels = {"pod-security.kubernetes.io/enforce": level}
    world.api.patch("Namespace", world.namespace, None, {"metadata": {"labels": labels}})
    wait_for(lambda: is_refused(world) == bool(level), what="Pod Security")
