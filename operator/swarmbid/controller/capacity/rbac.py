"""The parts of the bindings that the controller makes for agents."""

from http import HTTPStatus

from swarmbid.kube.interface import Api, ApiError
from swarmbid.kube.objects import Json, uid_of
from swarmbid.kube.resources import CLUSTER_ROLES


def grant(role: str, namespace: str, account: str) -> Json:
    return {
        "roleRef": {"apiGroup": "rbac.authorization.k8s.io", "kind": "ClusterRole", "name": role},
        "subjects": [{"kind": "ServiceAccount", "name": account, "namespace": namespace}],
    }


async def owner_reference(api: Api, role: str) -> Json:
    """To a ClusterRole of the chart, so that an uninstall garbage-collects what it owns."""
    found = await api.get(CLUSTER_ROLES, ("", role))
    if found is None:
        raise ApiError(HTTPStatus.FAILED_DEPENDENCY, f"ClusterRole {role} is missing")  # A 404 is not logged.
    return CLUSTER_ROLES.as_owner(role, uid_of(found), controller=False)
