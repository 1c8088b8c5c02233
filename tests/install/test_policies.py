"""The chart's admission policies and user roles, tried with restricted tokens."""

import itertools

import pytest

from hack.cluster.api import ApiError, wait_for
from hack.cluster.objects import app, capacity, manifest, microservice, workload_ref

NAMESPACE = "policies"
ALL_RIGHTS = {
    "create deployments",
    "create jobs",
    "create services",
    "patch deployments",
    "patch statefulsets",
    "patch jobs",
}
_numbers = itertools.count()


def from_template(restart_policy):
    pod = {"restartPolicy": restart_policy, "containers": [{"name": "main", "image": "nginx:1.29"}]}
    return {"name": "main", "template": {"spec": pod}}


def refusal(call, *arguments, **options):
    try:
        call(*arguments, **options)
    except ApiError as error:
        return error.message
    return ""


def user(cluster, *roles, rights=()):
    """A client with these ClusterRoles and rights in the namespace."""
    name = f"user-{next(_numbers)}"
    cluster.add_namespace(NAMESPACE)
    cluster.api.create(manifest("v1", "ServiceAccount", name, NAMESPACE))
    rules = [
        {"apiGroups": ["*"], "verbs": [verb], "resources": [kind]} for verb, kind in map(str.split, rights)
    ]
    rules.append({"apiGroups": [""], "verbs": ["list"], "resources": ["configmaps"]})
    group = "rbac.authorization.k8s.io"
    cluster.api.create(manifest(f"{group}/v1", "Role", name, NAMESPACE, rules=rules))
    for kind, role in (*(("ClusterRole", role) for role in roles), ("Role", name)):
        binding = {
            "roleRef": {"kind": kind, "name": role},
            "subjects": [{"kind": "ServiceAccount", "name": name}],
        }
        cluster.api.create(manifest(f"{group}/v1", "RoleBinding", f"{name}-{role}", NAMESPACE, **binding))
    api = cluster.api_as(NAMESPACE, name)
    wait_for(lambda: not refusal(api.list, "ConfigMap", NAMESPACE), what="the last binding to count")
    return api


@pytest.mark.parametrize(
    ("service", "needed"),
    [
        (microservice("main"), {"create deployments"}),
        (microservice("main", ports=[80]), {"create deployments", "create services"}),
        (from_template("Always"), {"create deployments"}),
        (from_template("OnFailure"), {"create jobs"}),
        (workload_ref("main", "Deployment"), {"patch deployments"}),
        (workload_ref("main", "StatefulSet"), {"patch statefulsets"}),
        (workload_ref("main", "Job"), {"patch jobs"}),
    ],
)
def test_an_author_needs_exactly_the_rights_that_the_app_uses(cluster, service, needed):
    body = app("tried", NAMESPACE, service)
    for missing in needed:
        author = user(cluster, "swarmbid-edit", rights=ALL_RIGHTS - {missing})
        assert missing in wait_for(lambda author=author: refusal(author.create, body, dry_run=True))
    assert not refusal(user(cluster, "swarmbid-edit", rights=needed).create, body, dry_run=True)


def test_an_edit_of_the_spec_needs_them_too(cluster):
    editor = user(cluster, "swarmbid-edit")
    target = ("MicroserviceApp", "edited", NAMESPACE)
    cluster.api.create(app("edited", NAMESPACE, microservice("main", location="Nowhere")))
    try:
        assert not refusal(editor.patch, *target, {"metadata": {"labels": {"seen": "yes"}}})
        assert "create deployments" in refusal(editor.patch, *target, {"spec": {"maxPricePerHour": 1}})
    finally:
        cluster.api.delete(*target)


@pytest.mark.parametrize(
    ("role", "apps", "capacities"), [("view", False, False), ("edit", True, False), ("admin", True, True)]
)
def test_built_in_roles_gain_rights_but_never_to_a_status(cluster, role, apps, capacities):
    api = user(cluster, role)

    def may(verb, resource, subresource=""):
        asked = {
            "group": "swarmbid.io",
            "namespace": NAMESPACE,
            "verb": verb,
            "resource": resource,
            "subresource": subresource,
        }
        review = {"spec": {"resourceAttributes": asked}}
        return api.request("POST", api.path("SelfSubjectAccessReview"), review)["status"]["allowed"]

    for resource, writes in {"microserviceapps": apps, "capacities": capacities}.items():
        assert may("list", resource)
        assert may("create", resource) == writes
        assert not may("update", resource, "status")
        assert not may("patch", resource, "status")


def test_a_second_capacity_in_a_namespace_is_refused(cluster):
    first = cluster.api.create(capacity(cluster.add_namespace("crowded")))
    second = capacity("crowded") | {"metadata": {"name": "second", "namespace": "crowded"}}
    try:
        assert "already has crowded" in wait_for(
            lambda: refusal(cluster.api.create, second, dry_run=True), 45
        )
    finally:
        cluster.api.delete("Capacity", first["metadata"]["name"], "crowded")
