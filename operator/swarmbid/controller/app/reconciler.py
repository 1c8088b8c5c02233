"""Brings one app up to date, in numbered steps over a snapshot of the caches."""

import asyncio
from collections.abc import Sequence

from swarmbid.controller.app.allocation import kept_up, time_left
from swarmbid.controller.app.pending_status import Draft, Memory
from swarmbid.controller.app.snapshot import Reading, Survey
from swarmbid.controller.app.status import differs_in_uids_only, differs_in_wording_only, status_for
from swarmbid.controller.context import House
from swarmbid.controller.placement.auctioneer import Auctioneer
from swarmbid.controller.placement.requests import Wishes
from swarmbid.controller.workloads.scale_gate import excess_writes
from swarmbid.controller.workloads.sync import OwnObjects, vet_templates
from swarmbid.controller.workloads.ungate import pod_writes
from swarmbid.kube.interface import ApiError
from swarmbid.kube.objects import Json, Key
from swarmbid.kube.resources import APPS, PODS, Write, status_update
from swarmbid.state.apps import App

_REWORD_EVERY = 2.0
_REWORD_STARTING_EVERY = 10.0  # which pods are still missing matters only when they stay so
_REFUSAL_RETRY = 5.0
_UNEVENTFUL = ("NotAllocated", "PodsNotReady", "WaitingForAgents")
_GOOD_NEWS = ("Bidding", "Placed", "PodsReady", "Completed")


class AppKeeper:
    def __init__(self, house: House) -> None:
        self._house = house
        self._memories: dict[Key, Memory] = {}

    def known(self) -> list[Key]:
        return list(self._memories)

    async def reconcile(self, key: Key) -> None:
        house = self._house
        app = house.caches.apps.items.get(key)
        if app is None:
            self._memories.pop(key, None)
            house.waiting.discard(key)
            house.turns.leave(key)
            return
        memory = self._memory_of(app)

        # 1. Take stock. A new spec's templates are tried on the API server first.
        survey = self._survey(app, memory)
        if memory.vetted[0] != app.generation and survey.is_edited and _has_templates(survey):
            memory.vetted = app.generation, await vet_templates(survey, house.api)
            house.queue.wake(key)
            return

        # 2. Draw up the next status: what ends or shrinks, then the open auction or the next one.
        try:
            draft, own = self._draft(survey, memory)
            status = status_for(survey, draft, own, memory.write_refusal, house.settings.clock())
            # 3. Write it, if the app is still as we saw it. Nothing starts on an unwritten record.
            if self._is_worth_writing(survey, status, memory):
                await self._write_status(app, status, draft, memory)
                if (app := house.caches.apps.items.get(key)) is None or app.uid != memory.uid:
                    return
                survey = self._survey(app, memory)
                own = self._own_objects(survey)
        except Exception:
            house.turns.leave(key)  # An app in trouble must not keep others from their turn.
            raise

        # 4. Make the workloads and pods follow the record.
        is_refused = draft.pending is not None and draft.epoch is None and key not in house.turns
        excess = excess_writes(survey, house.settings.clock(), is_refused=is_refused)
        await self._carry_out(key, [*own.writes, *pod_writes(survey), *excess], memory)

    def _memory_of(self, app: App) -> Memory:
        memory = self._memories.get(app.key)
        if memory is None or memory.uid != app.uid:
            self._house.turns.leave(app.key)
            memory = self._memories[app.key] = Memory(
                app.uid, asyncio.get_running_loop().time(), Reading.of(app)
            )
        return memory

    def _survey(self, app: App, memory: Memory) -> Survey:
        if memory.reading.generation != app.generation:
            memory.reading = Reading.of(app)
        survey = Survey(app, memory.reading, self._house.caches, self._house.settings.default_strategy)
        if memory.vetted[0] == app.generation and memory.vetted[1]:
            survey.faults.append(memory.vetted[1])
        return survey

    def _draft(self, survey: Survey, memory: Memory) -> tuple[Draft, OwnObjects]:
        house, key, now = self._house, survey.app.key, self._house.settings.clock()
        draft = Draft(kept_up(survey, house.fleet, now), survey.app.stake.epoch)
        stuck = self._unschedulable(survey, house.settings.unschedulable_deadline)
        Auctioneer(house, survey, memory, Wishes(survey, draft.records, house.fleet, stuck), draft).advance()
        (house.waiting.add if draft.wants_room else house.waiting.discard)(key)
        for record in draft.records.values():
            if (left := time_left(survey, record, now)) is not None:
                house.queue.wake_in(key, left)
        return draft, self._own_objects(survey)

    def _own_objects(self, survey: Survey) -> OwnObjects:
        # A rollout gets the chance to go on without surge before its microservice is moved.
        cramped = self._unschedulable(survey, self._house.settings.unschedulable_deadline / 4)
        rolling = {name for name in cramped if len({s.pod.owner for s in survey.running[name].at_home}) > 1}
        return OwnObjects(survey, self._house.caches, rolling)

    def _unschedulable(self, survey: Survey, seconds: float) -> list[str]:
        """The microservices with a pod that has found no node for that long. Wakes the app for the others."""
        names, now = [], self._house.settings.clock()
        for name, running in survey.running.items():
            since = [state.unschedulable_since for state in running.at_home if state.unschedulable_since]
            is_beyond_record = running.record.workload.owned and survey.is_scaled_past(name)
            # Nodes that are down have a grace period of their own.
            if (
                since
                and not is_beyond_record
                and self._house.fleet.grace_left(running.record.capacity) is None
            ):
                if (left := min(since) + 1 + seconds - now) > 0:
                    self._house.queue.wake_in(survey.app.key, left)
                else:
                    names.append(name)
        return names

    def _is_worth_writing(self, survey: Survey, status: Json, memory: Memory) -> bool:
        app = survey.app
        if status == app.status:
            return False
        # Agents need the workloads' UIDs once there are pods to recognise, and they go in one write.
        has_pods = any(s.pod.node or s.gated for running in survey.running.values() for s in running.pods)
        if not has_pods and differs_in_uids_only(status, app.status):
            return False
        is_starting = all(each["reason"] in ("Placed", "PodsNotReady") for each in status["conditions"])
        pause = _REWORD_STARTING_EVERY if is_starting else _REWORD_EVERY
        rest = memory.written_at + pause - asyncio.get_running_loop().time()
        if rest > 0 and differs_in_wording_only(status, app.status):
            self._house.queue.wake_in(app.key, rest)
            return False
        return True

    async def _write_status(self, app: App, status: Json, draft: Draft, memory: Memory) -> None:
        house = self._house
        house.caches.apps.apply(
            await house.api.send(status_update(APPS, app.key, app.uid, app.version, status))
        )
        memory.written_at = asyncio.get_running_loop().time()
        for effect in draft.when_written:
            effect()
        before = {
            (each.get("reason"), each.get("observedGeneration")) for each in app.status.get("conditions", ())
        }
        for condition in status["conditions"]:
            reason = condition["reason"]
            if (reason, app.generation) not in before and reason not in _UNEVENTFUL:
                house.tell(app, reason, condition["message"], warning=reason not in _GOOD_NEWS)

    async def _carry_out(self, key: Key, writes: Sequence[Write], memory: Memory) -> None:
        results = await asyncio.gather(*map(self._send, writes), return_exceptions=True) if writes else []
        refusal = next((result for result in results if isinstance(result, str)), "")
        if refusal != memory.write_refusal:
            memory.write_refusal = refusal
            self._house.queue.wake(key)
        elif refusal:
            self._house.queue.wake_in(key, _REFUSAL_RETRY)
        for result in results:
            if isinstance(result, BaseException):
                raise result

    async def _send(self, write: Write) -> str | None:
        """Returns the API server's reason if it refuses, which is the user's to mend and no fault of ours."""
        caches = self._house.caches
        try:
            answer = await self._house.api.send(write)
        except ApiError as error:
            is_over_budget = write.subresource == "eviction" and error.status == 429
            if error.is_refusal or is_over_budget:
                return str(error)
            raise
        if write.verb != "delete" and not write.subresource:
            (caches.pods if write.resource is PODS else caches.existing[write.resource.kind]).apply(answer)
        return None


def _has_templates(survey: Survey) -> bool:
    return any(spec.template is not None for spec in survey.specs.values())
