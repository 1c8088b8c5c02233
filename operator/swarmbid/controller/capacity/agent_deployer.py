"""Runs one agent in each capacity's namespace, under a ServiceAccount of its own."""

import copy
import logging
from collections.abc import Callable

from swarmbid.api.names import DIGEST_ANNOTATION
from swarmbid.controller.capacity.rbac import grant, owner_reference
from swarmbid.controller.settings import Settings
from swarmbid.kube import resources
from swarmbid.kube.index import both
from swarmbid.kube.interface import Api, ApiError
from swarmbid.kube.leader_election import AGENT_LEASE
from swarmbid.kube.objects import Json, Key, dig, digest, key_of, labels_of, uid_of, without_empty
from swarmbid.kube.resources import Query, Resource, Write, creation, deletion
from swarmbid.kube.store import Store
from swarmbid.scheduling.selectors import has_labels
from swarmbid.state.informers import Informers
from swarmbid.state.prometheus import TOKEN_VARIABLE
from swarmbid.workloads.deployment import DEPLOYMENT
from swarmbid.workloads.workload import WorkloadInfo

_NAME = "swarmbid-agent"
_READER_ROLE = "swarmbid-agent-reader"
_LABELS = {"app.kubernetes.io/name": "swarmbid", "app.kubernetes.io/component": "agent"}

logger = logging.getLogger(__name__)


class AgentDeployer:
    """The agents' ClusterRole owns everything that this creates, so an uninstall garbage-collects it."""

    def __init__(
        self, api: Api, informers: Informers, settings: Settings, enqueue: Callable[[str], None]
    ) -> None:
        assert settings.agent_template is not None
        self._api, self._informers, self._namespace = api, informers, settings.namespace
        self._template = settings.agent_template
        self._digest = digest(self._template)
        self._secrets = [secret["name"] for secret in self._template["spec"].get("imagePullSecrets") or ()]
        for variable in self._template["spec"]["containers"][0].get("env") or ():
            if variable["name"] == TOKEN_VARIABLE and (
                name := dig(variable, "valueFrom", "secretKeyRef", "name")
            ):
                self._secrets.append(name)
        self._refusals: dict[str, str] = {}  # by namespace, of the last attempt to deploy its agent
        self._repaired: set[str] = set()
        selector = ",".join(f"{key}={value}" for key, value in _LABELS.items())
        query = Query(resources.CLUSTER_ROLE_BINDINGS, labels=selector, metadata_only=True)
        self.bindings = Store(query, lambda body: key_of(body)[1].partition(":")[2])
        self.bindings.listen(lambda old, new: enqueue(both(old, new)[0]))

        def deployment_changed(old: WorkloadInfo | None, new: WorkloadInfo | None) -> None:
            namespace, name = both(old, new)[0].key
            if name == _NAME:
                enqueue(namespace)

        informers.workloads[DEPLOYMENT.name].listen(deployment_changed)

    def namespaces(self) -> set[str]:
        return set(filter(None, self.bindings.items.values()))

    def obstacle(self, namespace: str) -> str:
        """What keeps its agent from starting, as far as that is known."""
        deployment = self._informers.find(DEPLOYMENT.name, namespace, _NAME)
        if deployment and DIGEST_ANNOTATION not in deployment.annotations:
            return f"a Deployment named {_NAME} that is not swarmbid's is in its namespace"
        pods = self._informers.pods_of(deployment)
        if any(state.ready for state in pods):
            return ""
        waiting = (f"pod {state.pod.key[1]} finds no node" for state in pods if state.unschedulable_since)
        return self._refusals.get(namespace) or (deployment and deployment.refusal) or next(waiting, "")

    async def ensure(self, namespace: str, *, is_lost: bool) -> None:
        """Raises ApiError, and notes a refusal for `obstacle`."""
        try:
            await self._ensure(namespace, is_lost=is_lost)
        except ApiError as error:
            if error.is_refusal:
                self._refusals[namespace] = str(error)
            raise
        self._refusals.pop(namespace, None)

    async def _ensure(self, namespace: str, *, is_lost: bool) -> None:
        """Deploys or updates the agent.

        If it is lost, its RBAC objects are recreated once, in case they are missing.
        """
        deployment = self._informers.find(DEPLOYMENT.name, namespace, _NAME)
        if deployment and DIGEST_ANNOTATION not in deployment.annotations:
            return
        is_current = deployment is not None and deployment.annotations[DIGEST_ANNOTATION] == self._digest
        if not is_lost:
            self._repaired.discard(namespace)
        if (
            is_current
            and _binding_key(namespace) in self.bindings.items
            and is_lost == (namespace in self._repaired)
        ):
            return

        owner = await owner_reference(self._api, _NAME)

        def metadata(key: Key) -> Json:
            return without_empty(
                {"namespace": key[0], "name": key[1], "labels": _LABELS, "ownerReferences": [owner]}
            )

        # Leftovers are found by this binding, so it is created first and deleted last.
        here = (namespace, _NAME)
        await self._create(
            resources.CLUSTER_ROLE_BINDINGS,
            metadata(_binding_key(namespace)),
            grant(_READER_ROLE, namespace, _NAME),
        )
        await self._create(resources.ROLE_BINDINGS, metadata(here), grant(_NAME, namespace, _NAME))
        await self._create(resources.SERVICE_ACCOUNTS, metadata(here), {})
        for secret in self._secrets if namespace != self._namespace else ():
            await self._copy_secret(metadata((namespace, secret)))
        if not is_current:
            await self._deploy(
                metadata(here) | {"annotations": {DIGEST_ANNOTATION: self._digest}}, deployment
            )
        if is_lost:
            self._repaired.add(namespace)

    async def remove(self, namespace: str) -> None:
        self._repaired.discard(namespace)
        self._refusals.pop(namespace, None)
        if _binding_key(namespace) not in self.bindings.items:
            return
        own = (namespace, _NAME)
        secrets = [(resources.SECRETS, (namespace, secret)) for secret in self._secrets]
        made = [(DEPLOYMENT.resource, own), (resources.SERVICE_ACCOUNTS, own), *secrets]
        for resource, key in (*made, (resources.ROLE_BINDINGS, own)):
            if (found := await self._api.get(resource, key)) and has_labels(_LABELS, labels_of(found)):
                await self._api.send(deletion(resource, key, uid_of(found)))
        # The agent has lost the right to hand back its Lease, and the next one would wait for it.
        if lease := await self._api.get(resources.LEASES, (namespace, AGENT_LEASE)):
            await self._api.send(deletion(resources.LEASES, key_of(lease), uid_of(lease)))
        await self._api.send(deletion(resources.CLUSTER_ROLE_BINDINGS, _binding_key(namespace)))

    async def _create(self, resource: Resource, metadata: Json, fields: Json) -> None:
        try:
            made = await self._api.send(creation(resource, resource.body(metadata, **fields)))
        except ApiError as error:
            if error.status != 409:
                raise
        else:
            if resource is resources.CLUSTER_ROLE_BINDINGS:
                self.bindings.apply(made)

    async def _copy_secret(self, metadata: Json) -> None:
        key = metadata["namespace"], metadata["name"]
        source = await self._api.get(resources.SECRETS, (self._namespace, key[1]))
        if source is None:
            logger.warning("The Secret %s is not in namespace %s", key[1], self._namespace)
            return
        fields = {"type": source.get("type"), "data": source.get("data")}
        found = await self._api.get(resources.SECRETS, key)
        if found is None:
            await self._create(resources.SECRETS, metadata, fields)
        elif has_labels(_LABELS, labels_of(found)) and found.get("data") != fields["data"]:
            await self._api.send(Write("update", resources.SECRETS, key, found | fields))

    async def _deploy(self, metadata: Json, deployment: WorkloadInfo | None) -> None:
        template = copy.deepcopy(self._template)
        pod_metadata = template.get("metadata") or {}
        template["metadata"] = pod_metadata | {"labels": (pod_metadata.get("labels") or {}) | _LABELS}
        template["spec"]["serviceAccountName"] = _NAME
        template["spec"]["containers"][0]["args"] += ["--namespace", metadata["namespace"]]
        if deployment is None:
            spec = {
                "replicas": 1,
                "revisionHistoryLimit": 1,
                "selector": {"matchLabels": _LABELS},
                "template": template,
            }
            write = creation(DEPLOYMENT.resource, DEPLOYMENT.resource.body(metadata, spec=spec))
        else:
            write = deployment.patch({"/spec/template": template}, metadata["annotations"])
        self._informers.workloads[DEPLOYMENT.name].apply(await self._api.send(write))


def _binding_key(namespace: str) -> Key:
    return "", f"{_NAME}:{namespace}"
