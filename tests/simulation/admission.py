"""What the simulated API server does to a new pod, and to an eviction."""

from hack.cluster.objects import is_true
from hack.judge.pods import amounts
from swarmbid.kube.interface import ApiError
from swarmbid.kube.objects import is_deleting, key_of, labels_of, timestamp
from tests.simulation.users import NAMESPACE

EXCESS_POLICY = "swarmbid-excess-replicas"
_GATE = {"name": "swarmbid.io/allocation"}


class Admission:
    def __init__(self, server, loop):
        self._server, self._loop = server, loop
        self.refuses_pods = False  # as Pod Security would
        self.extra_cpu = 0  # as a vertical autoscaler would add it
        self.closed_namespaces = set()  # others than the apps', in which no pod is admitted

    def size_after(self, size):
        return None if self.refuses_pods else size + amounts({"cpu": self.extra_cpu})

    def admit(self, pod):
        namespace = pod["metadata"]["namespace"]
        if self.refuses_pods if namespace == NAMESPACE else namespace in self.closed_namespaces:
            raise ApiError(403, "the pod is forbidden: violates PodSecurity")
        spec, status = dict(pod["spec"]), {"phase": "Pending"}
        if self.extra_cpu and namespace == NAMESPACE:
            (container,) = spec["containers"]
            requests = container["resources"]["requests"]
            requests = requests | {"cpu": str(int(requests["cpu"]) + self.extra_cpu)}
            spec["containers"] = [container | {"resources": {"requests": requests}}]
        if found := self._server.get("PriorityClass", ("", spec.get("priorityClassName"))):
            spec["priority"] = found["value"]
        if self._is_scaled_past_its_room(pod):
            spec["schedulingGates"] = [_GATE]
        if spec.get("schedulingGates"):
            waits = {"type": "PodScheduled", "status": "False", "reason": "SchedulingGated"}
            status["conditions"] = [waits | {"lastTransitionTime": timestamp(self._loop.wall_clock())}]
        return pod | {"spec": spec, "status": status}

    def _is_scaled_past_its_room(self, pod):
        """The chart's policy for an app's own Deployments."""
        owner, *_ = pod["metadata"].get("ownerReferences") or [{"name": ""}]
        deployment = self._server.get(
            "Deployment", (pod["metadata"]["namespace"], owner["name"].rpartition("-")[0])
        )
        has_policy = self._server.get("MutatingAdmissionPolicyBinding", ("", EXCESS_POLICY))
        return has_policy and deployment and "swarmbid.io/gated-since" in labels_of(deployment)

    def check_eviction(self, pod):
        if pod["status"]["phase"] == "Pending" or is_deleting(pod):
            return
        for budget in self._server.all("PodDisruptionBudget"):
            status = budget_status(self._server, budget)
            is_met = status["currentHealthy"] >= status["desiredHealthy"]
            if _covers(budget, pod) and not (status["disruptionsAllowed"] if is_true(pod) else is_met):
                raise ApiError(429, "Cannot evict pod as it would violate the pod's disruption budget.")


def budget_status(server, budget):
    healthy = sum(_covers(budget, pod) and is_true(pod) and not is_deleting(pod) for pod in server.all("Pod"))
    return {
        "observedGeneration": budget["metadata"]["generation"],
        "currentHealthy": healthy,
        "desiredHealthy": budget["spec"]["minAvailable"],
        "disruptionsAllowed": max(healthy - budget["spec"]["minAvailable"], 0),
    }


def _covers(budget, pod):
    is_selected = budget["spec"]["selector"]["matchLabels"].items() <= labels_of(pod).items()
    return is_selected and key_of(budget)[0] == key_of(pod)[0]
