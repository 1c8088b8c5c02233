"""Works out the writes that hand workloads and their waiting pods back to plain Kubernetes."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from swarmbid.api.names import CAPACITY_LABEL, GATE
from swarmbid.kube.objects import Json, dig, dumps, is_deleting, key_of, owner_uid, uid_of
from swarmbid.kube.resources import APPS, PODS, Query, Resource, Write
from swarmbid.planner.cluster import Cluster, Forbidden, NotInstalled
from swarmbid.planner.errors import Failure, note
from swarmbid.planner.input.workloads import is_pod_of
from swarmbid.state.apps import AppClaim
from swarmbid.workloads.pods import UNFINISHED, PodState, has_gate
from swarmbid.workloads.registry import KINDS
from swarmbid.workloads.workload import WorkloadInfo

_WorkloadKey = tuple[str, str, str]  # kind, namespace and name


@dataclass(frozen=True, slots=True)
class Step:
    """What happens to one object. Without a write, nothing can be done for it yet."""

    title: str
    effect: str
    write: Write | None


@dataclass(frozen=True, slots=True)
class Release:
    """The workloads of one app, or of all apps and none."""

    namespace: str  # empty for all
    apps: Sequence[Json]
    is_all: bool
    workloads: Sequence[Json]
    tolerations: Mapping[_WorkloadKey, Sequence[Json]]  # those that a capacity has added to their pods

    @classmethod
    async def read(cls, cluster: Cluster, namespace: str, name: str | None) -> "Release":
        """Raises Failure."""
        try:
            listed = await cluster.list(Query(APPS, namespace))
            apps = [app for app in listed if name in (None, key_of(app)[1])]
        except NotInstalled:
            apps = []
        if name is not None and not apps:
            raise Failure(f"there is no app {name} in the namespace {namespace}; --all needs none")
        members = {key: added for app in apps for key, added in _members(app).items()}
        workloads: list[Json] = []
        for kind in KINDS.values():
            try:
                workloads += await cluster.list(Query(kind.resource, namespace))
            except Forbidden as missing_right:
                if not kind.may_be_unreadable:
                    raise
                note(f"{kind.name}s are left as they are, as {missing_right}")
        for run in (workload for workload in workloads if KINDS[workload["kind"]].runs_once):
            for owner in run["metadata"].get("ownerReferences") or ():
                if (parent := (owner["kind"], key_of(run)[0], owner["name"])) in members:
                    members[_key(run)] = members[parent]
        chosen = [each for each in workloads if name is None or _key(each) in members]
        return cls(namespace, apps, name is None, chosen, members)

    def workload_steps(self) -> Iterator[Step]:
        for workload in self.workloads:
            kind = KINDS[workload["kind"]]
            parsed = kind.parse(workload)
            if not has_gate(parsed.pod_spec) or parsed.outcome or parsed.deleting:
                continue
            if why := kind.why_gate_stays(workload):
                yield Step(_title(workload), why, None)
                continue
            tolerations = self.tolerations.get(_key(workload), ())
            write = _without_gate(kind.resource, workload, (*kind.template_path, "spec"), tolerations)
            kept = "; it keeps its capacity's tolerations" if tolerations else ""
            yield Step(_title(workload), kind.describe_rollout(workload) + kept, write)

    async def move_steps(self, cluster: Cluster) -> list[Step]:
        """For the old pods of moves that are under way. Raises Failure."""
        by_uid = {uid_of(workload): workload for workload in self.workloads}
        listed = await cluster.list(Query(PODS, self.namespace, labels=CAPACITY_LABEL, fields=UNFINISHED))
        steps = []
        for uid in sorted(by_uid.keys() & {owner_uid(pod) or "" for pod in listed if not is_deleting(pod)}):
            kind = KINDS[by_uid[uid]["kind"]]
            if kind.pod_owner:
                steps += await _move_steps(cluster, kind.parse(by_uid[uid]), kind.pod_owner)
        return steps

    async def pod_steps(self, cluster: Cluster) -> list[Step]:
        """Raises Failure."""
        steps = []
        for pod in await cluster.list(Query(PODS, self.namespace, fields="status.phase=Pending")):
            if not has_gate(pod["spec"]) or is_deleting(pod):
                continue
            neighbours = (each for each in self.workloads if key_of(each)[0] == key_of(pod)[0])
            owner = next((each for each in neighbours if is_pod_of(pod, each)), None)
            if owner or self.is_all:
                tolerations = self.tolerations.get(_key(owner), ()) if owner else ()
                write = _without_gate(PODS, pod, ("spec",), tolerations)
                steps.append(Step(_title(pod), "stops waiting", write))
        return steps

    def owners(self) -> list[str]:
        """The apps whose deletion would also delete workloads."""
        claims = map(AppClaim.from_json, self.apps)
        return [app.title for app in claims if any(own.workload.owned for own in app.assignments.values())]


async def _move_steps(cluster: Cluster, workload: WorkloadInfo, pod_owner: Resource) -> list[Step]:
    namespace, kind = workload.key[0], workload.kind
    between = await cluster.list(Query(pod_owner, namespace))
    owners = {workload.uid, *(uid_of(owner) for owner in between if owner_uid(owner) == workload.uid)}
    listed = await cluster.list(Query(PODS, namespace, fields=UNFINISHED))
    pods = sorted(
        (PodState.from_json(pod) for pod in listed if owner_uid(pod) in owners), key=lambda s: s.created
    )
    writes = {write.key: write for write in kind.hand_back(workload, pods, owners, time.time())}
    is_undone = any(write.verb == "patch" for write in writes.values())
    steps = []
    for pod in (state.pod for state in pods if not state.pod.deleting):
        title, write = f"Pod {'/'.join(pod.key)}", writes.get(pod.key)
        if not kind.is_detached(pod, workload):
            steps += [Step(title, "ends, since its move is undone", write)] if write else []
        elif is_undone:
            steps.append(Step(title, f"goes back to its {pod_owner.kind}", write))
        else:
            later = "ends once it is replaced; if no controller runs, run this again then"
            steps.append(Step(title, "ends, since its move is finished" if write else later, write))
    return steps


def _members(app: Json) -> dict[_WorkloadKey, Sequence[Json]]:
    namespace = key_of(app)[0]
    references = filter(None, (each.get("workloadRef") for each in app["spec"]["microservices"]))
    members: dict[_WorkloadKey, Sequence[Json]] = {(e["kind"], namespace, e["name"]): () for e in references}
    for each in AppClaim.from_json(app).assignments.values():
        added = {dumps(toleration): toleration for part in each.parts for toleration in part.pin.tolerations}
        members[each.workload.kind, namespace, each.workload.name] = list(added.values())
    return members


def _without_gate(resource: Resource, body: Json, path: Sequence[str], tolerations: Sequence[Json]) -> Write:
    """Without its capacity's tolerations a pod might find no node. The patch fails on a changed list."""
    pod_spec, root = dig(body, *path), "/" + "/".join(path)
    gates, own = pod_spec["schedulingGates"], pod_spec.get("tolerations")
    expected = {"/metadata/uid": uid_of(body), f"{root}/schedulingGates": gates, f"{root}/tolerations": own}
    changes = {
        f"{root}/schedulingGates": [gate for gate in gates if gate["name"] != GATE],
        f"{root}/tolerations": [*(own or ()), *(each for each in tolerations if each not in (own or ()))],
    }
    steps = [{"op": "test", "path": at, "value": value} for at, value in expected.items()]
    steps += [{"op": "add", "path": at, "value": value} for at, value in changes.items()]
    return Write("patch", resource, key_of(body), steps)


def _key(workload: Json) -> _WorkloadKey:
    return workload["kind"], *key_of(workload)


def _title(body: Json) -> str:
    return f"{body['kind']} {'/'.join(key_of(body))}"
