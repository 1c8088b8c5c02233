"""Creates, updates and deletes the app's own Deployments, Jobs and Services to match its allocation."""

from collections.abc import Iterator

from swarmbid.api.reasons import Reason
from swarmbid.controller.app.snapshot import AppSnapshot, Observed
from swarmbid.controller.informers import Informers, WorkloadInfo
from swarmbid.controller.workloads import render
from swarmbid.controller.workloads.render import DECLARED_REPLICAS_ANNOTATION, DIGEST_ANNOTATION
from swarmbid.kube.interface import Api, ApiError
from swarmbid.kube.objects import Json, dig
from swarmbid.kube.resources import DEPLOYMENTS, JOBS, SERVICES, WORKLOADS, Write, creation, deletion
from swarmbid.scheduling.resolve import Unplaceable
from swarmbid.scheduling.selectors import has_labels
from swarmbid.state.allocation import Assignment, Pin


class OwnedObjects:
    """The writes that the app's own objects need. While an edit waits, the running version is not changed."""

    def __init__(self, snapshot: AppSnapshot, informers: Informers, stuck_rollouts: set[str]) -> None:
        """`stuck_rollouts` names the microservices whose rollout finds no node for one more pod."""
        self.writes: list[Write] = []
        self.taken: list[str] = []  # names that other owners' objects already have
        self._snapshot, self._informers = snapshot, informers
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
            if (
                assignment.workload.owned
                and assignment.active
                and desired
                and spec
                and not snapshot.is_edited
            ):
                self._keep(
                    render.workload(snapshot.app, desired.resolved, assignment),
                    observed,
                    name in stuck_rollouts,
                )
                if spec.ports:
                    self._keep(render.service(snapshot.app, name, spec.ports), observed, False)
        for existing in informers.owned_by(snapshot.app) if snapshot.observed else ():
            is_ours = DIGEST_ANNOTATION in existing.annotations  # An owner reference alone is no proof.
            if is_ours and not existing.deleting and (existing.resource.kind, existing.key[1]) not in needed:
                self.writes.append(deletion(existing.resource, existing.key, existing.uid))

    def _keep(self, wanted: Json, observed: Observed, is_stuck: bool) -> None:
        kind, name = wanted["kind"], wanted["metadata"]["name"]
        existing = self._informers.find(kind, self._snapshot.app.namespace, name)
        if existing is None:
            self.writes.append(creation(WORKLOADS.get(kind, SERVICES), wanted))
        elif existing.owner != self._snapshot.app.uid:
            self.taken.append(f"{kind} {name}")
        elif not existing.deleting:
            self.writes += _update(existing, wanted, observed.assignment.pin, is_stuck)


def _update(existing: WorkloadInfo, wanted: Json, pin: Pin, is_stuck: bool) -> Iterator[Write]:
    annotations, spec = wanted["metadata"]["annotations"], wanted["spec"]
    is_stale = existing.annotations.get(DIGEST_ANNOTATION) != annotations[DIGEST_ANNOTATION]
    fields: Json = {}
    if existing.resource is JOBS and is_stale:
        yield deletion(JOBS, existing.key, existing.uid)  # Its template cannot change.
    elif existing.resource is SERVICES and is_stale:
        fields = {"/spec/ports": spec["ports"], "/spec/selector": spec["selector"]}
    elif existing.resource is DEPLOYMENTS:
        if is_stale or not has_labels(
            pin.node_selector, dig(existing.spec, "template", "spec", "nodeSelector") or {}
        ):
            fields = {"/spec/template": spec["template"], "/spec/strategy": spec["strategy"]}
        elif is_stuck and existing.spec.get("strategy") == render.rolling_update(unavailable=0):
            fields = {"/spec/strategy": render.rolling_update(unavailable=1)}
        if (
            existing.annotations.get(DECLARED_REPLICAS_ANNOTATION)
            != annotations[DECLARED_REPLICAS_ANNOTATION]
        ):
            fields["/spec/replicas"] = int(annotations[DECLARED_REPLICAS_ANNOTATION])
    if fields:
        yield existing.patch(fields, annotations)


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
