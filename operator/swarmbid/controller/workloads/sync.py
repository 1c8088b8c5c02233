"""Keeps the app's own Deployments, Jobs and Services in line with its record."""

from collections.abc import Iterator

from swarmbid.api.reasons import Reason
from swarmbid.controller.app.snapshot import Running, Survey
from swarmbid.controller.informers import Caches, Existing
from swarmbid.controller.workloads import render
from swarmbid.controller.workloads.render import DECLARED_NOTE, DIGEST_NOTE
from swarmbid.kube.interface import Api, ApiError
from swarmbid.kube.objects import Json, dig
from swarmbid.kube.resources import DEPLOYMENTS, JOBS, SERVICES, WORKLOADS, Write, creation, deletion
from swarmbid.scheduling.resolve import Unplaceable
from swarmbid.scheduling.selectors import has_labels
from swarmbid.state.allocation import Pin, Record


class OwnObjects:
    """While an edit waits, the running version is left entirely alone."""

    def __init__(self, survey: Survey, caches: Caches, cramped: set[str]) -> None:
        """`cramped` names the microservices whose rollout finds no node for one more pod."""
        self.writes: list[Write] = []
        self.taken: list[str] = []  # names that somebody else's objects have
        self._survey, self._caches = survey, caches
        if survey.app.leaving:
            return
        needed = set()
        for name, running in survey.running.items():
            record, spec, part = running.record, survey.specs.get(name), survey.parts.get(name)
            has_finished = running.workload is not None and running.workload.outcome
            if record.workload.owned and (record.active or has_finished):
                needed.add((record.workload.kind, record.workload.name))
            if record.active and (survey.is_edited or spec is None or spec.ports):
                needed.add((SERVICES.kind, name))
            if record.workload.owned and record.active and part and spec and not survey.is_edited:
                self._keep(render.workload(survey.app, part.resolved, record), running, name in cramped)
                if spec.ports:
                    self._keep(render.service(survey.app, name, spec.ports), running, False)
        for existing in caches.owned_by(survey.app) if survey.running else ():
            is_ours = DIGEST_NOTE in existing.notes  # Anybody may name the app as an owner.
            if is_ours and not existing.leaving and (existing.resource.kind, existing.key[1]) not in needed:
                self.writes.append(deletion(existing.resource, existing.key, existing.uid))

    def _keep(self, wanted: Json, running: Running, is_cramped: bool) -> None:
        kind, name = wanted["kind"], wanted["metadata"]["name"]
        existing = self._caches.find(kind, self._survey.app.namespace, name)
        if existing is None:
            self.writes.append(creation(WORKLOADS.get(kind, SERVICES), wanted))
        elif existing.owner != self._survey.app.uid:
            self.taken.append(f"{kind} {name}")
        elif not existing.leaving:
            self.writes += _update(existing, wanted, running.record.pin, is_cramped)


def _update(existing: Existing, wanted: Json, pin: Pin, is_cramped: bool) -> Iterator[Write]:
    notes, spec = wanted["metadata"]["annotations"], wanted["spec"]
    is_stale = existing.notes.get(DIGEST_NOTE) != notes[DIGEST_NOTE]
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
        elif is_cramped and existing.spec.get("strategy") == render.rolling_update(unavailable=0):
            fields = {"/spec/strategy": render.rolling_update(unavailable=1)}
        if existing.notes.get(DECLARED_NOTE) != notes[DECLARED_NOTE]:
            fields["/spec/replicas"] = int(notes[DECLARED_NOTE])
    if fields:
        yield existing.patch(fields, notes)


async def vet_templates(survey: Survey, api: Api) -> Unplaceable | None:
    """Has the API server try each `template`, so that one bad one does not leave an app half started."""
    for name, part in survey.parts.items():
        if part.resolved.spec.template is None:
            continue
        trial = Record(name, "trial", part.shape, part.replicas, part.target, Pin({}, []), "", "", "")
        body = render.workload(survey.app, part.resolved, trial)
        try:
            await api.send(creation(WORKLOADS[body["kind"]], body, dry_run=True))
        except ApiError as error:
            if error.status in (400, 422):
                return Unplaceable(Reason.InvalidSpec, f"the template of {name} is refused: {error}")
            if error.status not in (403, 409):  # A lack of rights may pass, and is reported when it bites.
                raise
    return None
