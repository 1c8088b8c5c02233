"""The changes to a record that need no auction, because they take no more room."""

from dataclasses import replace

from swarmbid.controller import manifests
from swarmbid.controller.fleet import Fleet
from swarmbid.controller.survey import Part, Running, Survey
from swarmbid.kube.objects import seconds_of
from swarmbid.kube.records import COMPLETED, Record
from swarmbid.kube.requests import covers


def kept_up(survey: Survey, fleet: Fleet, now: float) -> dict[str, Record]:
    """The record, after microservices have ended, shrunk or got a workload."""
    return {name: _kept_up(survey, running, fleet, now) for name, running in survey.running.items()}


def time_left(survey: Survey, record: Record, now: float) -> float | None:
    """Of an active microservice's `runningTime`."""
    spec = survey.specs.get(record.microservice)
    if (
        spec is None
        or not record.active
        or not record.started_at
        or (allowed := spec.running_seconds) is None
    ):
        return None
    # The start is recorded to the second, rounded down.
    return seconds_of(record.started_at) + 1 + allowed - now


def is_same_workload(record: Record, part: Part) -> bool:
    return replace(record.workload, uid=part.target.uid) == part.target


def shrunk(record: Record, part: Part) -> Record:
    fits = covers(record.shape.requests, part.shape.requests)
    shape = replace(record.shape, requests=part.shape.requests) if fits else record.shape
    return replace(record, shape=shape, replicas=min(record.replicas, part.replicas))


def _kept_up(survey: Survey, running: Running, fleet: Fleet, now: float) -> Record:
    record, workload = running.record, running.workload
    if not record.active:
        return record
    part = survey.parts.get(record.microservice)
    if workload and workload.uid != record.workload.uid and not _is_earlier_job(survey, running, part):
        record = replace(record, workload=replace(record.workload, uid=workload.uid))
    if workload and workload.outcome and workload.uid == record.workload.uid:
        return replace(record, state=workload.outcome, replicas=0)
    if (left := time_left(survey, record, now)) is not None and left <= 0:
        return replace(record, state=COMPLETED, replicas=0)
    if (pin := fleet.pin(record.capacity)) and pin != record.pin:
        record = replace(record, pin=pin)
    # What an edit shrinks in the app's own spec waits until the whole edit is placed.
    if part and is_same_workload(record, part) and not (survey.is_edited and record.workload.owned):
        record = shrunk(record, part)
    return record


def _is_earlier_job(survey: Survey, running: Running, part: Part | None) -> bool:
    """Whether the Job is one of ours that is about to be made again."""
    record, workload = running.record, running.workload
    if (
        not (record.workload.owned and record.workload.kind == "Job" and workload and part)
        or survey.is_edited
    ):
        return False
    wanted = manifests.workload(survey.app, part.resolved, record)["metadata"]["annotations"]
    return bool(workload.notes.get(manifests.DIGEST_NOTE) != wanted[manifests.DIGEST_NOTE])
