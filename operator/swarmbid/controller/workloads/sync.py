"""Creates, updates and deletes the app's own Deployments, Jobs and Services to match its allocation."""

from collections.abc import Iterator

from swarmbid.api.names import GATED_SINCE_LABEL, GROUP
from swarmbid.api.reasons import Reason
from swarmbid.controller.app.microservice import Observed
from swarmbid.controller.app.snapshot import AppSnapshot
from swarmbid.controller.placement.namespace_quota import quota_version_with_room
from swarmbid.controller.workloads import render
from swarmbid.controller.workloads.render import DECLARED_REPLICAS_ANNOTATION, DIGEST_ANNOTATION
from swarmbid.kube.interface import Api, ApiError
from swarmbid.kube.objects import Json
from swarmbid.kube.resources import DEPLOYMENTS, JOBS, SERVICES, WORKLOADS, Write, creation, deletion
from swarmbid.scheduling.resolve import Unplaceable, has_gate
from swarmbid.scheduling.selectors import has_labels
from swarmbid.state.allocation import Assignment, Pin
from swarmbid.state.workloads import WorkloadInfo

_QUOTA_VERSION_ANNOTATION = f"{GROUP}/quota-version"
_FEWEST_FOR_DEFAULT_UNAVAILABLE = 4  # below this, a default Deployment's 25% rounds down to no pod
_HAS_NO_OWNER = {"op": "test", "path": "/metadata/ownerReferences", "value": None}


class OwnedObjects:
    """The writes that the app's own objects need. While an edit waits, the running version is not changed."""

    def __init__(self, snapshot: AppSnapshot, stuck_rollouts: set[str], now: float) -> None:
        """`stuck_rollouts` names the microservices whose rollout finds no node for one more pod."""
        self.writes: list[Write] = []
        self.taken: list[str] = []  # names that other owners' objects already have
        self.adopts = False
        self._snapshot, self._stuck_rollouts, self._now = snapshot, stuck_rollouts, now
        if snapshot.app.deleting:
            return
        needed = set()
        for name, observed in snapshot.observed.items():
            assignment, spec, desired = (
                observed.assignment,
                snapshot.specs.get(name),
                snapshot.desired.get(name),
            )
            has_finished = observed.workload is not None and observed.workload.outcome
            if assignment.workload.owned and (assignment.active or has_finished):
                needed.add((assignment.workload.kind, assignment.workload.name))
            if assignment.active and (snapshot.is_edited or spec is None or spec.ports):
                needed.add((SERVICES.kind, name))
            if not (assignment.workload.owned and desired and spec and snapshot.is_current(name)):
                continue
            if assignment.active or (observed.workload and observed.workload.owner is None):
                self._keep(render.workload(snapshot.app, desired.resolved, assignment), observed)
            if assignment.active and spec.ports:
                service = snapshot.informers.find(SERVICES.kind, snapshot.app.namespace, name)
                self._keep(render.service(snapshot.app, name, spec.ports, service), observed)
        for existing in snapshot.informers.owned_by(snapshot.app) if snapshot.observed else ():
            is_ours = DIGEST_ANNOTATION in existing.annotations  # An owner reference alone is no proof.
            if is_ours and not existing.deleting and (existing.resource.kind, existing.key[1]) not in needed:
                self.writes.append(deletion(existing.resource, existing.key, existing.uid))

    def _keep(self, wanted: Json, observed: Observed) -> None:
        app, microservice = self._snapshot.app, observed.assignment.microservice
        kind, name = wanted["kind"], wanted["metadata"]["name"]
        existing = self._snapshot.informers.find(kind, app.namespace, name)
        if existing is None:
            if observed.assignment.planned_nodes and not observed.assignment.gated and kind != SERVICES.kind:
                wanted["metadata"]["labels"][GATED_SINCE_LABEL] = str(int(self._now))
            # A Job that once existed has been cleaned up, and must not run a second time.
            if kind != JOBS.kind or observed.assignment.workload.uid is None:
                self.writes.append(creation(WORKLOADS.get(kind, SERVICES), _as_created(wanted)))
        elif render.is_adoptable(existing, app, microservice):
            self._adopt(existing, wanted, observed.assignment)
        elif existing.owner != app.uid:
            self.taken.append(f"{kind} {name}")
        elif not existing.deleting:
            is_stuck = microservice in self._stuck_rollouts
            self.writes += list(_update(existing, wanted, observed, is_stuck)) or self._retry(
                existing, observed
            )

    def _retry(self, deployment: WorkloadInfo, observed: Observed) -> Iterator[Write]:
        """A ReplicaSet that a quota has refused backs off for minutes, unless its Deployment changes."""
        if deployment.exceeds_resource_quota:
            desired = self._snapshot.desired[observed.assignment.microservice]
            version = quota_version_with_room(self._snapshot, desired)
            if version and version != deployment.annotations.get(_QUOTA_VERSION_ANNOTATION):
                yield deployment.patch({}, {_QUOTA_VERSION_ANNOTATION: version})

    def _adopt(self, existing: WorkloadInfo, wanted: Json, assignment: Assignment) -> None:
        """A workload that already runs the right template on the right capacity is marked as up to date."""
        metadata = wanted["metadata"]
        is_right = existing.resource is not SERVICES and self._snapshot.runs_as_assigned(assignment)
        annotations = {DIGEST_ANNOTATION: metadata["annotations"][DIGEST_ANNOTATION]} if is_right else {}
        owners = {"/metadata/ownerReferences": metadata["ownerReferences"]}
        self.writes.append(existing.patch(owners, annotations, _HAS_NO_OWNER))
        self.adopts = True


def _as_created(wanted: Json) -> Json:
    """A Deployment that was scaled down and then deleted gets its declared replicas once they have room."""
    if wanted["kind"] == DEPLOYMENTS.kind:
        wanted["metadata"]["annotations"][DECLARED_REPLICAS_ANNOTATION] = str(wanted["spec"]["replicas"])
    return wanted


def _update(existing: WorkloadInfo, wanted: Json, observed: Observed, is_stuck: bool) -> Iterator[Write]:
    annotations, spec, assignment = wanted["metadata"]["annotations"], wanted["spec"], observed.assignment
    is_stale = existing.annotations.get(DIGEST_ANNOTATION) != annotations[DIGEST_ANNOTATION]
    fields: Json = {}
    if existing.resource is JOBS and is_stale:
        # Its template cannot change. The allocation must forget it first, or its deletion counts as its end.
        if existing.uid != assignment.workload.uid:
            yield deletion(JOBS, existing.key, existing.uid)
    elif existing.resource is SERVICES and is_stale:
        fields = {"/spec/ports": spec["ports"], "/spec/selector": spec["selector"]}
    elif existing.resource is DEPLOYMENTS:
        is_pinned = has_labels(assignment.pin.node_selector, existing.node_selector)
        if is_stale or not (has_gate(existing.pod_spec) if assignment.gated else is_pinned):
            fields = {"/spec/template": spec["template"], "/spec/strategy": spec["strategy"]}
        elif unavailable := _unavailable_needed(existing, observed, is_stuck):
            fields = {"/spec/strategy": render.rolling_update(unavailable=unavailable)}
        declared = annotations.pop(DECLARED_REPLICAS_ANNOTATION)
        is_new_count = existing.annotations.get(DECLARED_REPLICAS_ANNOTATION) != declared
        if is_new_count and int(declared) <= assignment.replicas:
            fields["/spec/replicas"], annotations[DECLARED_REPLICAS_ANNOTATION] = int(declared), declared
    if fields:
        yield existing.patch(fields, annotations, *(existing.unheld() if "/spec/replicas" in fields else ()))


def _unavailable_needed(deployment: WorkloadInfo, observed: Observed, is_stuck: bool) -> int | str:
    """The `maxUnavailable` that lets a rollout go on which has no room for an extra pod; else 0."""
    if deployment.spec.get("strategy") != render.rolling_update(unavailable=0):
        return 0
    is_blocked = deployment.exceeds_resource_quota and not deployment.rolled_out
    if is_blocked and deployment.spec["replicas"] >= _FEWEST_FOR_DEFAULT_UNAVAILABLE:
        return "25%"
    is_moving = len(observed.released) > len(observed.on_capacity)
    return 1 if is_stuck or (is_blocked and is_moving) else 0


async def dry_run_templates(snapshot: AppSnapshot, api: Api) -> Unplaceable | None:
    """Sends each `template` as a server-side dry run, so that a bad one cannot leave an app half started."""
    for name, desired in snapshot.desired.items():
        if desired.resolved.spec.template is None:
            continue
        trial = Assignment(
            name, "trial", desired.requirements, desired.replicas, desired.target, Pin({}, []), "", "", ""
        )
        body = render.workload(snapshot.app, desired.resolved, trial)
        try:
            await api.send(creation(WORKLOADS[body["kind"]], body, dry_run=True))
        except ApiError as error:
            if error.status in (400, 422):
                return Unplaceable(Reason.InvalidSpec, f"the template of {name} is refused: {error}")
            # A 403 may be temporary, and is reported if the real write gets it too.
            if error.status not in (403, 409):
                raise
    return None
