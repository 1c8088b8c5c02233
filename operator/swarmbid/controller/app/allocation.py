"""Puts an auction's result, and what it costs, into the draft."""

from collections.abc import Mapping
from dataclasses import replace

import orjson

from swarmbid.auction.announcement import Announcement
from swarmbid.auction.breakdown import Appraisal, Placement, appraise, runners_up
from swarmbid.controller.app.pending_status import Draft
from swarmbid.controller.app.snapshot import Part, Running, Survey, is_same_workload, shrunk
from swarmbid.controller.capacity.registry import Fleet, Trouble
from swarmbid.controller.placement.requests import Purpose, Wish
from swarmbid.controller.workloads import render
from swarmbid.kube.objects import Json, seconds_of, timestamp
from swarmbid.state.allocation import COMPLETED, Record
from swarmbid.state.bid_status import Word

_DIGITS = 6
_MAX_PREFERRED = 32


def record_result(
    draft: Draft,
    survey: Survey,
    wish: Wish,
    announcement: Announcement,
    allocation: Mapping[str, str],
    fleet: Fleet,
    now: float,
) -> None:
    """With an empty allocation this adopts an edit that needs no more room."""
    appraisal = appraise(announcement, allocation)
    costs = {placement.microservice: round(placement.cost, _DIGITS) for placement in appraisal.placements}
    records = {}
    for name in survey.specs:
        record = draft.records.get(name)
        if name in allocation:
            record = _won(survey, wish, name, record, allocation[name], fleet, now)
        elif record and record.active and wish.purpose is Purpose.PLACE and name in survey.parts:
            record = replace(
                shrunk(record, survey.parts[name]), spec_digest=survey.reading.spec_digests[name]
            )
        if record:
            records[name] = replace(record, cost=costs.get(name, 0.0))
    draft.records = records
    draft.fields |= units(appraisal) | {"cost": round(appraisal.cost, _DIGITS)}
    draft.fields["explanation"] = _explanation(survey, wish, announcement, allocation, appraisal)
    if wish.purpose is Purpose.PLACE:
        draft.fields["allocatedGeneration"] = survey.app.generation


def steer(draft: Draft, before: Mapping[str, Record], words: Mapping[str, Word]) -> None:
    """Takes over the winners' advice on nodes, for pods that are to be made anyway."""
    for name, record in draft.records.items():
        nodes = words[record.capacity].nodes.get(name) if record.capacity in words else None
        earlier = before.get(name)
        if nodes and not (earlier and (earlier.capacity, earlier.shape) == (record.capacity, record.shape)):
            draft.records[name] = replace(record, preferred_nodes=tuple(nodes[:_MAX_PREFERRED]))


def units(appraisal: Appraisal) -> Json:
    figures = {
        "pricePerHour": appraisal.price,
        "listPricePerHour": appraisal.list_price,
        "energyPerHour": appraisal.energy,
        "worstLatencyMs": appraisal.worst_latency,
        "leastBandwidthMbps": appraisal.least_bandwidth,
    }
    return {name: round(figure, _DIGITS) for name, figure in figures.items()}


def _won(
    survey: Survey, wish: Wish, name: str, before: Record | None, capacity: str, fleet: Fleet, now: float
) -> Record:
    part, pin = survey.parts[name], fleet.pin(capacity)
    assert pin is not None
    demand = next(demand for demand in wish.request.demands if demand.name == name)
    goes_on = before if before and before.active and is_same_workload(before, part) else None
    avoided = goes_on.avoided if goes_on and wish.purpose is not Purpose.PLACE else ()
    if goes_on and wish.troubles.get(name) is Trouble.Unschedulable:
        avoided = (*avoided, goes_on.capacity)
    # A Job of ours is made again when it moves or starts anew, and the old one's outcome must not count.
    is_remade = (
        part.target.owned and part.target.kind == "Job" and not (goes_on and goes_on.capacity == capacity)
    )
    return Record(
        microservice=name,
        capacity=capacity,
        shape=replace(part.shape, requests=demand.requests),
        replicas=demand.replicas,
        workload=replace(part.target, uid=None) if is_remade else part.target,
        pin=pin,
        started_at=goes_on.started_at if goes_on else timestamp(now),
        rules_digest=survey.reading.rules_digests[name],
        spec_digest=survey.reading.spec_digests[name],
        avoided=avoided,
        preferred_nodes=goes_on.preferred_nodes if goes_on and goes_on.capacity == capacity else (),
    )


def _explanation(
    survey: Survey,
    wish: Wish,
    announcement: Announcement,
    allocation: Mapping[str, str],
    appraisal: Appraisal,
) -> str:
    """For each microservice the winner and the runners-up of the last auction in which it had a choice."""

    def row(placement: Placement) -> list[object]:
        parts = placement.parts
        figures = (placement.cost, parts.price, parts.energy, parts.bandwidth, parts.latency)
        return [placement.capacity, *(round(figure, _DIGITS) for figure in figures)]

    try:
        earlier = dict(orjson.loads(survey.app.status.get("explanation") or "{}"))
    except (TypeError, ValueError):
        earlier = {}
    rows = {name: earlier[name] for name in survey.specs if name in earlier}
    had_choice = {
        d.name for d in wish.request.demands if d.name in allocation and (not d.only or d.name not in rows)
    }
    others = runners_up(announcement, allocation) if had_choice else {}
    for placement in appraisal.placements:
        if placement.microservice in had_choice:
            rows[placement.microservice] = [
                row(each) for each in (placement, *others.get(placement.microservice, ()))
            ]
    return orjson.dumps(rows).decode()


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
    wanted = render.workload(survey.app, part.resolved, record)["metadata"]["annotations"]
    return bool(workload.notes.get(render.DIGEST_NOTE) != wanted[render.DIGEST_NOTE])
