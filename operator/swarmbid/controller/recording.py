"""Puts an auction's result, and what it costs, into the draft."""

from collections.abc import Mapping
from dataclasses import replace

import orjson

from swarmbid.auction.announcement import Announcement
from swarmbid.auction.outcome import Appraisal, Placement, appraise, runners_up
from swarmbid.controller.draft import Draft
from swarmbid.controller.fleet import Fleet, Trouble
from swarmbid.controller.survey import Survey
from swarmbid.controller.upkeep import is_same_workload, shrunk
from swarmbid.controller.wishes import Purpose, Wish
from swarmbid.kube.objects import Json, timestamp
from swarmbid.kube.records import Record
from swarmbid.kube.words import Word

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
