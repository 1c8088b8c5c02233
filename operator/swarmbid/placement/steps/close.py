"""Closes the app's open auction once it has a result, or is no longer needed."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from swarmbid.api.reasons import Reason
from swarmbid.auction.model.problem import Rates
from swarmbid.auction.protocol.evidence import Evidence
from swarmbid.auction.strategies.base import Decision
from swarmbid.placement.auctions import AuctionHistory, AuctionResult, OpenAuction, Outcome
from swarmbid.placement.methods.method import Method, Stay
from swarmbid.placement.plan import Closed, Event, FailedAuction
from swarmbid.placement.preemption import Preemptor, describe_victim, why_preempting
from swarmbid.placement.repeats import with_result_noted
from swarmbid.placement.request import PlacementRequest, Trigger
from swarmbid.placement.steps.record import Recorder, record_stay
from swarmbid.placement.steps.step import Step
from swarmbid.scheduling.capacity_fit import RoomHost
from swarmbid.state.auction_status import Epoch
from swarmbid.state.fleet import Suspension
from swarmbid.state.reservations import keeps_out
from swarmbid.workloads.assignment import Assignment

_WITHDRAWALS_IN_A_ROW = 5


class Close(Step):
    def run(self, auction: OpenAuction) -> None:
        plan, epoch = self.plan, auction.epoch
        wanted = ((method, request) for method in self.methods for request in method.requests)
        matching = (pair for pair in wanted if pair[1].id.request == epoch.request_id.request)
        method, request = next(matching, (None, None))
        # After a rollback, a bidder may no longer be able to read the announcement.
        is_readable = self.fleet.protocol_version(epoch.bidders) >= epoch.protocol_version
        if not (method and request and is_readable) or self.auctions.move_wait.get(method.policy.move_budget):
            plan.closed = Closed(auction, Outcome.OUTDATED, None)
        else:
            if not (plan.queue_entry and plan.queue_entry.is_open):  # Another controller announced it.
                plan.queue_entry = replace(self.queue_entry(method.policy, epoch.announcement), is_open=True)
            if auction.result is None:
                plan.epoch = epoch
                plan.wake_in(auction.time_left)
                plan.wake_on |= method.policy.triggers
                return
            plan.closed = self._closed(auction, auction.result, method, request.as_announced(epoch))
        self.tell_methods(plan.closed)

    def _closed(
        self, auction: OpenAuction, result: AuctionResult, method: Method, request: PlacementRequest
    ) -> Closed:
        plan, outcome, decision, epoch = self.plan, result.outcome, result.decision, auction.epoch
        has_new_rates = decision is not None and self._note_rates(decision.quoted)
        match outcome:
            case Outcome.ALLOCATED if decision and request.evictees:
                outcome = self._preempt(epoch, request, decision.verdict.allocation or {})
            case Outcome.ALLOCATED if has_new_rates and self._calls_for_other_shares(epoch, method, request):
                outcome = Outcome.OUTDATED
            case Outcome.ALLOCATED if decision and self._takes_reserved_room(epoch, decision):
                outcome = Outcome.OUTDATED
            case Outcome.ALLOCATED if decision:
                return self._accept(auction, method, request, decision)
            case Outcome.NO_ROOM if not method.policy.waits_for_room:
                outcome = Outcome.STAYED
            case Outcome.NO_ROOM if decision:
                plan.memory, plan.queue_entry = plan.memory.without_failures(), None
                plan.remember(history=AuctionHistory(refused_at=self.auctions.ticket))
                self._note_failure(epoch, Evidence.of(decision, auction.board))
            case Outcome.WIDENED:
                plan.remember(widened=plan.memory.widened | {epoch.request_id})
            case Outcome.WITHDRAWN:
                withdrawals = Counter(plan.memory.withdrawals) + Counter(result.agents)
                plan.remember(history=replace(plan.memory.history, has_lost=True), withdrawals=withdrawals)
                repeating = [agent for agent in result.agents if withdrawals[agent] >= _WITHDRAWALS_IN_A_ROW]
                message = "{} won and withdrew again and again, and is left out for now"
                self._suspend(repeating, Suspension.WITHDRAWING, "AgentWithdrawing", message)
            case Outcome.TIMED_OUT:
                message = "no answer from {}; the next auction leaves them out"
                self._suspend(result.agents, Suspension.SILENT, "AgentSilent", message)
        return Closed(auction, outcome, request)

    def _note_rates(self, quoted: Mapping[str, Rates]) -> bool:
        """Returns whether a private capacity has quoted other rates than the app knew."""
        known, market = self.plan.memory.rates, self.fleet.market
        private = {name: quoted[name] for name in quoted if (terms := market.get(name)) and terms.private}
        self.plan.remember(rates={**known, **private})
        return not private.items() <= known.items()

    def _calls_for_other_shares(self, epoch: Epoch, method: Method, variant: PlacementRequest) -> bool:
        request = variant.origin or variant
        if not request.rules or request.id in self.plan.memory.resized:
            return False
        self.plan.remember(resized=self.plan.memory.resized | {request.id})
        return [first.id for first in method.variants(request, self.splitter)[:1]] != [epoch.request_id]

    def _takes_reserved_room(self, epoch: Epoch, decision: Decision) -> bool:
        """Agents learn of a reservation at different moments, so a hold may be older than one."""
        app, allocation = self.view.app.uid, decision.verdict.allocation or {}
        for capacity in filter(self.fleet.market.get, set(allocation.values())):
            others = self.view.cluster.claims_reserving(capacity)
            if any(o.reservation and keeps_out(o.reservation, o.uid, epoch.query.rank, app) for o in others):
                room, pod_sets = self.fleet.room_for(capacity, epoch.query)
                won = {name: pod_sets[name] for name in allocation if allocation[name] == capacity}
                decline = RoomHost(room, app, won).decline(list(won))
                if decline and decline.proven:
                    return True
        return False

    def _accept(
        self, auction: OpenAuction, method: Method, request: PlacementRequest, decision: Decision
    ) -> Closed:
        allocation = decision.verdict.allocation or {}
        priced = self.fleet.market.priced(request.problem, auction.epoch.announcement, decision.quoted)
        answer = method.accept(request, priced, allocation)
        request = self.splitter.with_exactness(request, allocation)
        if isinstance(answer, Stay):
            record_stay(self.plan, request, decision, answer.saving)
            return Closed(auction, Outcome.STAYED, request, answer.saving)
        if answer.saving:
            self.plan.events.append(Event("Rebalanced", answer.saving.describe()))
        steering = {agent: entry.steering for agent, entry in auction.entries.items()}
        Recorder(self.view, request, priced, decision, steering).record(self.plan, answer)
        if request.policy.waits_for_room or _counts(self.plan.assignments) != _counts(self.diff.assignments):
            self.plan.memory = with_result_noted(self.view, self.plan.memory, request)
        return Closed(auction, Outcome.ALLOCATED, request, answer.saving)

    def _preempt(self, epoch: Epoch, request: PlacementRequest, allocation: Mapping[str, str]) -> Outcome:
        plan, preemptor = self.plan, Preemptor(self.view, self.splitter)
        if not (victims := preemptor.victims(request, allocation)):
            self._note_failure(epoch, Evidence())  # The same victims are not tried again on the same room.
            return Outcome.OUTDATED
        plan.status.reservation = preemptor.reservation(request, allocation, victims)
        plan.waits.append(why_preempting(request, victims))
        plan.wake_on.add(Trigger.ROOM)
        for victim in victims:
            plan.events.append(Event(Reason.Preempting.name, f"preempts {describe_victim(victim)}"))
        return Outcome.PREEMPTING

    def _note_failure(self, epoch: Epoch, evidence: Evidence) -> None:
        failure = FailedAuction(self.plan.memory.stamps.get(epoch.id), evidence)
        self.plan.remember(failed={**self.plan.memory.failed, epoch.request_id: failure})

    def _suspend(self, agents: Sequence[str], cause: Suspension, reason: str, message: str) -> None:
        if agents:
            self.plan.suspended = dict.fromkeys(agents, cause)
            self.plan.events.append(Event(reason, message.format(", ".join(agents[:10])), is_warning=True))


def _counts(assignments: Mapping[str, Assignment]) -> dict[str, dict[str, int]]:
    return {name: assignment.counts for name, assignment in assignments.items()}
