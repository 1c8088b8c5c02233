"""Says why an app's requests have found no room, and keeps room for them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice

from swarmbid.api.status import Declined, Reservation, Victim
from swarmbid.auction.explain.diagnosis import refusal
from swarmbid.auction.explain.idle_auction import idle_auction, needs_idle_auction, with_idle_result
from swarmbid.auction.protocol.evidence import Evidence
from swarmbid.auction.protocol.in_process import Result
from swarmbid.placement.auctions import IdleAuction
from swarmbid.placement.methods.method import Method
from swarmbid.placement.plan import Diagnosis
from swarmbid.placement.preemption import why_preempting
from swarmbid.placement.request import PlacementRequest, Trigger
from swarmbid.placement.reservations import Reserver, time_to_pause
from swarmbid.placement.steps.step import Step
from swarmbid.scheduling.capacity_fit import idle_host
from swarmbid.state.fleet import Fleet

_DIAGNOSE_EVERY = 2.0
_MAX_DECLINES = 100


class Wait(Step):
    def run(
        self,
        refused: Mapping[Method, Sequence[PlacementRequest]],
        preempting: PlacementRequest | None,
        leaving: Sequence[Victim],
    ) -> None:
        """`preempting` is the request whose reservation stands, and waits for the `leaving` victims."""
        plan = self.plan
        # A method's last request had the fewest restrictions, or asked for least.
        last = {method: variants[-1].origin or variants[-1] for method, variants in refused.items()}
        for method, request in last.items():
            if preempting and leaving and request.policy is preempting.policy:
                plan.waits.append(why_preempting(request, leaving))
            elif diagnosis := self._diagnosis(method, request, self._evidence(refused[method][-1])):
                plan.waits.append(diagnosis.condition)
        if not plan.memory.history.refused_at:
            plan.remember(history=replace(plan.memory.history, refused_at=self.auctions.ticket))
        plan.wake_on.add(Trigger.ROOM)
        declined = (
            Declined(capacity=capacity, microservice=name, reason=decline.reason, lasting=decline.lasting)
            for capacity, declines in sorted(self._evidence(next(iter(last.values()))).declines.items())
            for name, decline in sorted(declines.items())
        )
        plan.status.declined = list(islice(declined, _MAX_DECLINES)) or None
        if not preempting:
            reservations = map(self._reservation, (r for r in last.values() if r.policy.may_reserve))
            plan.status.reservation = kept = next(filter(None, reservations), None)
            if kept and not kept.paused:
                plan.wake_in(time_to_pause(self.view, kept))

    def _reservation(self, request: PlacementRequest) -> Reservation | None:
        """None if waiting cannot help the request."""
        memory, reserver = self.plan.memory, Reserver(self.view, self.splitter, request)
        found = last.refusal if (last := memory.diagnoses.get(request.id)) else None
        if (found and found.lasting) or self.view.is_doubtful(request.microservices):
            return None
        if (rest := reserver.time_to_overdue) > 0:
            self.plan.wake_in(rest)
        is_known = memory.idle and memory.idle[0].request == request.id
        hint = memory.idle[1].verdict.allocation if memory.idle and is_known else None
        return reserver.reservation(was_missed=bool(found and found.missed), hint=hint or {})

    def _evidence(self, request: PlacementRequest) -> Evidence:
        failed = self.plan.memory.failed.get(request.id)
        return failed.evidence if failed else Evidence()

    def _diagnosis(self, method: Method, request: PlacementRequest, evidence: Evidence) -> Diagnosis | None:
        """While room keeps changing, it is made anew only every few seconds."""
        plan, fleet = self.plan, self.fleet
        version = fleet.market.version + fleet.layout_version + (fleet.usage_version if request.rules else 0)
        last = plan.memory.diagnoses.get(request.id)
        if last and last.version == version:
            return last
        if last and fleet.now - last.made_at < _DIAGNOSE_EVERY:
            plan.wake_in(last.made_at + _DIAGNOSE_EVERY - fleet.now)
            return last
        if request.rules:
            found = self.splitter.refusal(request, evidence)
        else:
            found = refusal(fleet.market, request.problem, evidence)
            if request.policy.checks_empty_fleet and needs_idle_auction(found, request.problem):
                if (idle := self._on_empty_fleet(request, evidence)) is None:
                    return last
                found, version = with_idle_result(found, idle), -1 if plan.idle_auction else version
        diagnosis = Diagnosis(version, fleet.now, method.why_refused(request, found), found)
        plan.remember(diagnoses={**plan.memory.diagnoses, request.id: diagnosis})
        return diagnosis

    def _on_empty_fleet(self, request: PlacementRequest, evidence: Evidence) -> Result | None:
        """None until the caller has run the auction that the plan asks for."""
        plan, ended = self.plan, self.auctions.idle
        inputs = (request.id, self.fleet.layout_version, evidence.quoted)
        if not (ended and ended[0].inputs == inputs):
            prepare = partial(_idle_job, request, self.fleet, evidence)
            plan.idle_auction = IdleAuction(request.id, inputs, prepare)
        # One that has just ended is used even if nodes have changed since, or churn would hide the reason.
        if not ended or ended[0].request != request.id or (plan.idle_auction and ended is plan.memory.idle):
            return None
        plan.remember(idle=ended)
        return ended[1]


def _idle_job(request: PlacementRequest, fleet: Fleet, evidence: Evidence) -> Callable[[], Result]:
    announcement = fleet.market.announce_idle(request.problem, evidence.quoted)
    layouts, pod_sets = {name: fleet.layout(name) for name in announcement.bidders}, request.query.pod_sets
    app = request.problem.app
    return partial(idle_auction, announcement, lambda name: idle_host(layouts[name](), app, pod_sets))
