"""The cluster as the judge sees it: Kubernetes' own objects and the users' specs.

The status of swarmbid's resources and the labels that swarmbid sets are dropped on the way in, so no rule can
take the product's word.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from hack.cluster.api import Json
from hack.cluster.objects import CAPACITY_LABEL, is_true
from hack.judge.pods import Amounts, Pod, Version, amounts, size_of, version_of

WORKLOADS = ("Deployment", "StatefulSet", "Job", "CronJob")
SPECS = ("MicroserviceApp", "Capacity")
_RULES = ("PodDisruptionBudget", "ResourceQuota", "PriorityClass")
KINDS = (*SPECS, *WORKLOADS, *_RULES, "Pod", "Node", "ConfigMap")

Key = tuple[str, str]


def key_of(body: Json) -> Key:
    return body["metadata"].get("namespace", ""), body["metadata"]["name"]


def can_run(workload: Json) -> int:
    spec, status = workload["spec"], workload.get("status", {})
    if workload["kind"] != "Job":
        return int(spec["replicas"])
    left = spec["completions"] - status.get("succeeded", 0)
    return 0 if spec.get("suspend") else int(min(spec["parallelism"], left))


def matches(selector: dict[str, str], labels: dict[str, str]) -> bool:
    return selector.items() <= labels.items()


@dataclass(eq=False)
class Member:
    """A microservice of an app. The object lasts as long as both do."""

    app: Json
    spec: Json
    created_at: float
    has_started: bool = False  # swarmbid has let one of its pods run
    last_size: Amounts = field(default_factory=Counter)  # of its newest pod, which may have gone
    scaled_to: int | None = None  # by a user, for an app's own Deployment

    def __str__(self) -> str:
        return f"{self.app['metadata']['name']}/{self.name}"

    @property
    def name(self) -> str:
        return str(self.spec["name"])

    @property
    def is_own(self) -> bool:
        return "workloadRef" not in self.spec

    @property
    def workload_key(self) -> Key:
        """The name of an app's own workload ends in a hash, for which a star stands."""
        namespace, app = key_of(self.app)
        return namespace, f"{app}-{self.name}-*" if self.is_own else self.spec["workloadRef"]["name"]

    @property
    def fewest_capacities(self) -> int:
        return int(self.spec.get("minCapacities", 1))

    @property
    def most_capacities(self) -> int:
        return int(self.spec.get("maxCapacities", self.fewest_capacities))

    @property
    def may_move(self) -> bool:
        return bool(self.app["spec"].get("movePolicy") != "Never")


def _names_for(workload: Key) -> tuple[Key, Key]:
    return workload, (workload[0], workload[1].rpartition("-")[0] + "-*")


@dataclass
class Cluster:
    # What admission makes of a pod's size; None if it refuses pods. Policies are code, so the run tells.
    admit: Callable[[Amounts], Amounts | None] = lambda size: size
    spare_nodes: Callable[[], list[Json]] = list  # those that an autoscaler would add
    now: float = 0.0
    objects: dict[str, dict[Key, Json]] = field(default_factory=lambda: defaultdict(dict))
    pods: dict[str, Pod] = field(default_factory=dict)  # by UID
    members: dict[Key, dict[str, Member]] = field(default_factory=dict)  # by app
    _member_by_workload: dict[Key, Member] = field(default_factory=dict)
    _workloads: dict[Key, Json] = field(default_factory=dict)
    _ever_deleted: set[Key] = field(default_factory=set)
    _ever_limited: set[str] = field(default_factory=set)  # namespaces
    _hosted_in: dict[str, set[str]] = field(default_factory=dict)  # by pod, once its node is relabelled
    _orphans: set[str] = field(default_factory=set)
    _pods_by_workload: dict[Key, dict[str, Pod]] = field(default_factory=lambda: defaultdict(dict))

    def put_pod(self, body: Json, *, is_gone: bool) -> tuple[Pod | None, Pod | None]:
        """Returns it as it was, and as it is."""
        metadata = body["metadata"]
        labels = {k: v for k, v in metadata.get("labels", {}).items() if not k.startswith("swarmbid.io/")}
        old = self.pods.pop(metadata["uid"], None)
        pod = Pod.of(
            body | {"metadata": metadata | {"labels": labels}}, self._workload_name(body), old, self.now
        )
        is_gone |= body.get("status", {}).get("phase") in ("Succeeded", "Failed")
        for index in (self.pods, *(self._pods_by_workload[name] for name in _names_for(pod.workload))):
            index[pod.uid] = pod
            if is_gone:
                del index[pod.uid]
        if member := self.member_of(pod.workload):
            member.has_started |= bool(old and old.is_gated and pod.selected)
            member.last_size = member.last_size if old or is_gone else pod.size
        return old, None if is_gone else pod

    def put(self, body: Json, *, is_gone: bool) -> bool:
        """For any other kind. Returns whether the judge can see a change."""
        kind, key, metadata = body["kind"], key_of(body), body["metadata"]
        old = self.objects[kind].pop(key, None)
        if kind in SPECS:
            kept = {name: metadata[name] for name in ("name", "namespace", "uid")}
            kept |= {name: metadata.get(name, {}) for name in ("labels", "annotations")}
            body = {"kind": kind, "metadata": kept, "spec": body["spec"]}
        elif kind in WORKLOADS:
            body = body | {"metadata": metadata | {"labels": {}, "annotations": {}}}
        if not is_gone:
            self.objects[kind][key] = body
            if kind in SPECS and old == body:
                return False
        if kind == "MicroserviceApp":
            self._put_members(key, None if is_gone else body)
        elif kind in WORKLOADS and not self._is_run(body):
            self._put_workload(body, is_new=old is None, is_gone=is_gone)
        elif kind == "Node" and old and old["metadata"]["labels"] != metadata["labels"]:
            for pod in (pod for pod in self.pods.values() if pod.node == key[1]):
                self._hosted_in.setdefault(pod.uid, set()).add(self.capacity_of(pod))
        elif kind == "ResourceQuota":
            self._ever_limited.add(key[0])
        elif kind == "Job" and is_gone:
            self._orphans.update(uid for uid, p in self.pods.items() if p.owner.get("uid") == metadata["uid"])
        return True

    def _put_members(self, key: Key, app: Json | None) -> None:
        earlier = self.members.pop(key, {})
        for member in earlier.values():
            self._member_by_workload.pop(member.workload_key, None)
        for spec in app["spec"]["microservices"] if app else ():
            assert app is not None
            member = earlier.get(spec["name"]) or Member(app, spec, self.now)
            if member.spec.get("replicas") != spec.get("replicas"):
                member.scaled_to = None
            member.app, member.spec = app, spec
            self.members.setdefault(key, {})[member.name] = self._member_by_workload[member.workload_key] = (
                member
            )
            if member.is_own and not earlier and (restored := self.workload(member)):
                member.scaled_to = restored["spec"].get("replicas")

    def _put_workload(self, body: Json, *, is_new: bool, is_gone: bool) -> None:
        for name in _names_for(key_of(body)):
            self._workloads[name] = body
            if is_gone:
                del self._workloads[name]
                self._ever_deleted.add(name)
                self._orphans.update(self._pods_by_workload[name] if name[1] == key_of(body)[1] else ())
        if (is_new or is_gone) and (member := self.member_of(key_of(body))):
            member.scaled_to, member.has_started = None, member.has_started and member.is_own
        # An app makes or adopts its own workload only once it is placed.
        if (
            "ownerReferences" in body["metadata"]
            and (member := self.member_of(key_of(body)))
            and member.is_own
        ):
            member.has_started |= not is_gone

    def _workload_name(self, pod: Json) -> str:
        namespace, name = key_of(pod)
        owner, *_ = pod["metadata"].get("ownerReferences") or [None]
        if owner is None:  # A restore drops owners.
            return name.rsplit("-", 1 if "controller-revision-hash" in pod["metadata"]["labels"] else 2)[0]
        run = self.objects["Job"].get((namespace, owner["name"]))
        if owner["kind"] == "Job" and run and self._is_run(run):
            return str(run["metadata"]["ownerReferences"][0]["name"])
        return str(owner["name"].rpartition("-")[0] if owner["kind"] == "ReplicaSet" else owner["name"])

    @staticmethod
    def _is_run(job: Json) -> bool:
        return any(owner["kind"] == "CronJob" for owner in job["metadata"].get("ownerReferences", ()))

    # Capacities and nodes

    @property
    def capacities(self) -> dict[str, Json]:
        return {namespace: body for (namespace, _), body in self.objects["Capacity"].items()}

    def capacity(self, name: str) -> Json:
        """Its spec; empty if it is gone."""
        spec: Json = self.objects["Capacity"].get((name, name), {}).get("spec", {})
        return spec

    def nodes_of(self, capacity: str) -> list[Json]:
        nodes = self.objects["Node"].values()
        return [node for node in nodes if node["metadata"]["labels"].get(CAPACITY_LABEL) == capacity]

    def capacity_of(self, pod: Pod) -> str:
        """That of its node, or else the one in which it waits for a node."""
        node = self.objects["Node"].get(("", pod.node))
        return str(node["metadata"]["labels"].get(CAPACITY_LABEL, "")) if node else pod.selected

    def homes_of(self, pod: Pod) -> set[str]:
        """The capacities that may keep room for it: more than one if its node has been relabelled."""
        return {pod.selected, self.capacity_of(pod), *self._hosted_in.get(pod.uid, ())} - {""}

    def is_vacated(self, capacity: str) -> bool:
        """Whether it is drained, deleted, or has no Ready node and cannot get one."""
        spec, nodes = self.capacity(capacity), self.nodes_of(capacity)
        is_lost = not any(map(is_true, nodes)) and bool(nodes or "autoscaling" not in spec)
        return not spec or bool(spec.get("drain")) or is_lost

    def round_trip(self, one: str, other: str) -> float:
        for link in self.capacity(one).get("links", ()) if one != other else ():
            if other == link.get("capacity") or link.get("location", "") == self.capacity(other).get(
                "location"
            ):
                return float(link["latencyMs"])
        return 0.0 if one == other else float("inf")

    # Microservices

    def all_members(self) -> Iterator[Member]:
        return (member for members in self.members.values() for member in members.values())

    def member_of(self, workload: Key) -> Member | None:
        exact, own = _names_for(workload)
        return self._member_by_workload.get(exact) or self._member_by_workload.get(own)

    def member_above(self, workload: Json) -> Member | None:
        namespace, name = key_of(workload)
        owner = workload["metadata"]["ownerReferences"][0]["name"] if self._is_run(workload) else name
        return self.member_of((namespace, owner))

    def siblings(self, member: Member) -> dict[str, Member]:
        """With itself."""
        return self.members.get(key_of(member.app), {})

    def tied_to(self, member: Member) -> list[Member]:
        """Itself, and those that limits on calls tie to it, directly or through others."""
        members, names = self.siblings(member), {member.name}
        ties = [{caller, callee} for caller, callee, _ in self.limited_calls(member)]
        for _ in ties:
            names = names.union(*(tie for tie in ties if tie & names))
        return [other for name, other in members.items() if name in names]

    def limited_calls(self, member: Member) -> list[tuple[str, str, float]]:
        """Those of its whole app."""
        calls = (
            (spec["name"], c) for spec in member.app["spec"]["microservices"] for c in spec.get("calls", ())
        )
        return [
            (caller, call["to"], call["maxLatencyMs"]) for caller, call in calls if "maxLatencyMs" in call
        ]

    def workload(self, member: Member) -> Json:
        """Empty if there is none."""
        return self._workloads.get(member.workload_key, {})

    def kind(self, member: Member) -> str:
        if not member.is_own:
            return str(member.spec["workloadRef"]["kind"])
        return "Job" if "restartPolicy" in member.spec.get("template", {}).get("spec", {}) else "Deployment"

    def is_batch(self, member: Member) -> bool:
        return self.kind(member) in ("Job", "CronJob")

    def runs(self, member: Member) -> list[Json]:
        return [job for job in self.objects["Job"].values() if self.member_above(job) is member]

    def pods_of(self, member: Member, *, with_terminating: bool = False) -> list[Pod]:
        """Oldest first."""
        pods = self._pods_by_workload[member.workload_key].values()
        return [pod for pod in pods if with_terminating or not pod.is_terminating]

    def wanted(self, member: Member) -> int:
        """How many pods its user asks for. swarmbid writes an own Deployment's count, so that is not read."""
        workload = self.workload(member)
        if self.kind(member) == "CronJob":
            return sum(map(can_run, self.runs(member)))
        if not member.is_own or (self.is_batch(member) and (member.has_started or workload)):
            return can_run(workload) if workload else 0
        return int(member.spec.get("replicas", 1) if member.scaled_to is None else member.scaled_to)

    def template(self, member: Member) -> Json:
        """As its user has written it; empty if the workload is missing."""
        if "image" in member.spec:
            container = {"image": member.spec["image"], "resources": {"requests": member.spec["resources"]}}
            return {"spec": {"containers": [container]}}
        spec = member.spec if member.is_own else self.workload(member).get("spec", {})
        template: Json = spec.get("jobTemplate", {}).get("spec", spec).get("template", {})
        return template

    def version(self, member: Member) -> Version | None:
        template, workload = self.template(member), self.workload(member)
        if member.is_own and workload:
            return version_of(template)[0], version_of(workload["spec"]["template"])[1]
        return version_of(template) if template else None

    def outdated(self, member: Member) -> list[Pod]:
        """The pods that a rollout is to replace."""
        version = self.version(member)
        return [pod for pod in self.pods_of(member) if pod.version != version or pod.is_unplaced]

    def is_rollout(self, workload: Key) -> bool:
        """Whether it has pods of several ReplicaSets or versions."""
        pods = [pod for pod in self._pods_by_workload[workload].values() if not pod.is_terminating]
        owners = {pod.owner["uid"] for pod in pods if pod.owner.get("kind") == "ReplicaSet"}
        return len(owners) > 1 or len({pod.version for pod in pods}) > 1

    def is_orphan(self, pod: Pod) -> bool:
        """Whether the workload that it was made for has been deleted."""
        return pod.uid in self._orphans

    def has_always_had_workload(self, member: Member) -> bool:
        return bool(self.workload(member)) and member.workload_key not in self._ever_deleted

    def is_edited(self, member: Member) -> bool:
        """Whether an own workload does not have the app's newest spec yet."""
        if not member.is_own:
            return False
        workload = self.workload(member)
        if not workload:
            return not (self.is_batch(member) and member.has_started)
        return version_of(workload["spec"]["template"])[0] != version_of(self.template(member))[0]

    def next_size(self, member: Member) -> Amounts:
        """The most that one of its further pods may ask for."""
        template = self.template(member)
        size = size_of(template) if template else amounts({})
        # Nothing tells an edit that waits that admission would now make its pods smaller.
        size = (self.admit(size) or size) | (size if self.is_edited(member) else Counter())
        for pod in self.pods_of(member):
            size = size if pod.node else size | pod.size
        return size

    def priority(self, member: Member) -> int:
        """That of its app, which takes the lowest of its pods' classes unless it names one."""
        if name := member.app["spec"].get("priorityClassName"):
            return self._value(name)
        templates = filter(None, map(self.template, self.siblings(member).values()))
        return min((self._value(each["spec"].get("priorityClassName", "")) for each in templates), default=0)

    def _value(self, priority_class: str) -> int:
        return int(self.objects["PriorityClass"].get(("", priority_class), {}).get("value", 0))

    def may_create(self, member: Member, more: Amounts) -> bool:
        """Whether the ResourceQuotas of its namespace have that much room."""
        namespace = member.workload_key[0]
        return all(
            amounts(quota.get("status", {}).get("used", {}))[name] + more[name.removeprefix("requests.")]
            <= most
            for key, quota in self.objects["ResourceQuota"].items()
            for name, most in amounts(quota["spec"]["hard"] if key[0] == namespace else {}).items()
        )

    def may_back_off(self, member: Member) -> bool:
        """Whether a ResourceQuota may have refused pods of it. Their owner then waits for up to minutes."""
        lacks_pods = len(self.pods_of(member)) < self.wanted(member)
        is_refused = lacks_pods or is_true(self.workload(member), "ReplicaFailure")
        return member.workload_key[0] in self._ever_limited and bool(self.workload(member)) and is_refused

    def budgets_of(self, pod: Pod) -> list[Json]:
        budgets = (b for key, b in self.objects["PodDisruptionBudget"].items() if key[0] == pod.workload[0])
        return [
            budget for budget in budgets if matches(budget["spec"]["selector"]["matchLabels"], pod.labels)
        ]

    def awaits_eviction(self, member: Member) -> bool:
        """Whether it must move, its old pods must end first, and a budget or a hung pod is in the way."""
        pods = self.pods_of(member, with_terminating=True)
        if self.is_batch(member) or self.is_rolling(member):
            return False
        must_move = any(self.is_vacated(pod.selected) or pod.is_unschedulable for pod in pods if pod.selected)
        must_move |= member.most_capacities > 1  # Its shares are not moved back once a drain is over.
        return must_move and any(pod.is_terminating or self.budgets_of(pod) for pod in pods)

    def allowance(self, member: Member, field: str) -> int:
        """A rolling Deployment's `maxSurge` or `maxUnavailable`, in pods."""
        spec = self.workload(member).get("spec", {})
        value = spec.get("strategy", {}).get("rollingUpdate", {}).get(field, 0)
        if isinstance(value, int):
            return value
        hundredths = int(value.removesuffix("%")) * int(spec["replicas"])
        return -(-hundredths // 100) if field == "maxSurge" else hundredths // 100

    def is_rolling(self, member: Member) -> bool:
        """Whether it can have new pods beside the old."""
        return "rollingUpdate" in self.workload(member).get("spec", {}).get("strategy", {})
