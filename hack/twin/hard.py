"""What the hard mode adds to each side: an unfriendly namespace, and pods that misbehave."""

from dataclasses import replace

from hack.cluster import objects, stages
from hack.cluster.api import Api, Json
from hack.twin.manifests import WORKLOAD_LABEL
from hack.twin.operations import MUTATED_CPU, SMALL, Workload
from hack.twin.side import PlainSide
from hack.twin.swarmbid_side import SwarmbidSide

_POLICY = "twin-sizes"
_MUTATED_LABEL = "twin.swarmbid.io/mutated"


def add_policy(api: Api) -> None:
    """It sets the size of the new pods in a labelled namespace, as a vertical autoscaler would."""
    group, path = "admissionregistration.k8s.io/v1", "/spec/containers/0/resources/requests/cpu"
    rule = {"apiGroups": [""], "apiVersions": ["v1"], "resources": ["pods"], "operations": ["CREATE"]}
    patch = {"expression": f"[JSONPatch{{op: 'add', path: '{path}', value: '{MUTATED_CPU}'}}]"}
    spec = {
        "matchConstraints": {
            "namespaceSelector": {"matchLabels": {_MUTATED_LABEL: "on"}},
            "resourceRules": [rule],
        },
        "mutations": [{"patchType": "JSONPatch", "jsonPatch": patch}],
        "reinvocationPolicy": "Never",
    }
    api.apply(objects.manifest(group, "MutatingAdmissionPolicy", _POLICY, spec=spec))
    api.apply(
        objects.manifest(group, "MutatingAdmissionPolicyBinding", _POLICY, spec={"policyName": _POLICY})
    )


class _HardSide(PlainSide):
    def tear_down(self) -> None:
        self._api.delete("CronJob", None, self.namespace)
        super().tear_down()

    def _on_break(self, of: Workload) -> None:
        """A release whose pods never start."""
        self._history[of.name].append(replace(self._history[of.name][-1], tag=self._serial, starts=False))
        self._update(of)

    def _on_hang(self, of: Workload) -> None:
        for pod in self._running(of)[:1]:
            self._annotate(pod, {stages.STOP: "never"})

    def _on_unhang(self) -> None:
        for pod in self.recorder.list("Pod", self.namespace):
            if "deletionTimestamp" in pod["metadata"]:
                self._api.delete("Pod", pod["metadata"]["name"], self.namespace, gracePeriodSeconds=0)

    def _on_run(self, of: Workload) -> None:
        if self._api.find("CronJob", of.name, self.namespace):
            name = f"{of.name}-{self._serial}"
            self._cluster.kubectl("create", "job", name, "-n", self.namespace, f"--from=cronjob/{of.name}")

    def _on_crowd(self, node: str) -> None:
        template = objects.workload("stranger", self.namespace, cpu="500m")["spec"]["template"]
        template["spec"]["nodeSelector"] = {"kubernetes.io/hostname": self.named(node)}
        pod = objects.manifest("v1", "Pod", f"stranger-{self._serial}", self.namespace, spec=template["spec"])
        pod["metadata"]["labels"] = {WORKLOAD_LABEL: "stranger"}
        self._api.create(pod)

    def _on_uncrowd(self) -> None:
        for pod in self.pods("stranger"):
            self._api.delete("Pod", pod["metadata"]["name"], self.namespace)

    def _on_limit(self, cpu: str) -> None:
        self._set("v1", "ResourceQuota", "team", {"hard": {"requests.cpu": cpu}}, is_wanted=cpu != "off")

    def _on_protect(self, of: Workload, switch: str) -> None:
        spec = {"minAvailable": 1, "selector": {"matchLabels": {WORKLOAD_LABEL: of.name}}}
        self._set("policy/v1", "PodDisruptionBudget", of.name, spec, is_wanted=switch == "on")

    def _on_mutate(self, switch: str) -> None:
        self._api.patch("Namespace", self.namespace, None, {"metadata": {"labels": {_MUTATED_LABEL: switch}}})

    def _on_stock(self, switch: str) -> None:
        """Only swarmbid's side has a pool that grows."""

    def _set(self, api_version: str, kind: str, name: str, spec: Json, *, is_wanted: bool) -> None:
        if is_wanted:
            self._api.apply(objects.manifest(api_version, kind, name, self.namespace, spec=spec))
        else:
            self._api.delete(kind, name, self.namespace)


class HardPlainSide(_HardSide):
    """It has as many nodes as the other side has when its pool has grown."""

    _EXTRA = (f"{SMALL}-1", f"{SMALL}-2")

    def set_up(self) -> None:
        super().set_up()
        self._cluster.add_nodes(*(self._node(name, None) for name in self._EXTRA))

    def tear_down(self) -> None:
        super().tear_down()
        for name in self._EXTRA:
            self._api.delete("Node", self.named(name))


class HardSwarmbidSide(_HardSide, SwarmbidSide):
    def _on_mutate(self, switch: str) -> None:
        self.audit.note("admission", requests={"cpu": MUTATED_CPU} if switch == "on" else {})
        super()._on_mutate(switch)

    def _on_stock(self, switch: str) -> None:
        self.set_stock(has_stock=switch == "on")
