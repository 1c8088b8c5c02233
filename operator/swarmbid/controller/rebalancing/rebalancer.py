"""Decides when an app that asks for `rebalance` is auctioned again, and whether the result pays.

The auction is like any other, except that it yields to every app. Its result is recorded only if it pays.
"""

import asyncio
from dataclasses import replace
from functools import cached_property

from swarmbid.auction.explain.saving import RebalanceRule, Saving, saving_of
from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.model.messages import Board
from swarmbid.auction.model.problem import Request
from swarmbid.auction.strategies.base import Decision
from swarmbid.controller.app.snapshot import AppSnapshot
from swarmbid.controller.app.tracker import AppTracker
from swarmbid.controller.context import Context
from swarmbid.controller.placement.forms import Forms
from swarmbid.controller.placement.request import PlacementRequest
from swarmbid.controller.placement.requests import PlacementRequests
from swarmbid.controller.placement.result import Outcome
from swarmbid.controller.rebalancing.candidates import Candidates, rule_of
from swarmbid.controller.rebalancing.progress import Circumstances, circumstances_of
from swarmbid.controller.settings import Settings
from swarmbid.state.auction_status import Epoch

_MOST_AUCTIONS = 4  # of one attempt
_CHECKS_PER_INTERVAL = 6


def check_period(settings: Settings) -> float:
    """The least time between two looks at whether an auction could pay. A look writes nothing."""
    return settings.rebalance_interval / _CHECKS_PER_INTERVAL


class Rebalancer:
    """Lives for one reconcile of one app."""

    def __init__(
        self, context: Context, snapshot: AppSnapshot, tracker: AppTracker, requests: PlacementRequests
    ) -> None:
        self._context, self._snapshot, self._requests = context, snapshot, requests
        self._registry, self._progress, self._rates = context.registry, tracker.rebalancing, tracker.rates
        self._key, self._now = snapshot.app.key, asyncio.get_running_loop().time()
        spec = snapshot.parsed.spec
        self._rule: RebalanceRule | None = None
        if spec and spec.rebalance and requests.may_move:
            self._rule = rule_of(spec.rebalance)

    def request(self) -> PlacementRequest | None:
        """None unless the app may move now. Like every request, it does not depend on room or prices."""
        if self._rule is None or self._candidates.obstacle() or self._stay_left:
            return None
        return self._candidates.request()

    def next_form(self, *, is_idle: bool) -> PlacementRequest | None:
        """The auction to open, if one could pay. `is_idle` says that the app asks for nothing else."""
        context, progress = self._context, self._progress
        context.rebalancing.discard(self._key)
        if self._rule is None or not is_idle:
            progress.end_attempt(progress.settled, progress.next_check)
            return None
        if rest := max(self._stay_left, progress.next_check - self._now, 0.0):
            context.workqueue.add_after(self._key, rest)
            return None
        context.rebalancing.add(self._key)
        if (request := self.request()) is None:
            return None
        now = circumstances_of(self._snapshot, self._registry, request)
        if not progress.auctions and now and progress.settled and not now.may_beat(progress.settled):
            return None
        if (form := self._untried_form(request)) is None:
            progress.end_attempt(progress.circumstances or now, self._next_check)
            if (
                now and progress.settled and now.may_beat(progress.settled)
            ):  # They changed during the attempt.
                context.workqueue.add_after(self._key, progress.next_check - self._now)
            return None
        if rest := context.move_budget.wait(self._now, is_optional=True):
            context.workqueue.add_after(self._key, rest)
            return None
        progress.request_ids = {request.id}
        return form

    def give_up(self) -> None:
        """For a form that cannot be announced."""
        self._progress.end_attempt(None, self._now + self._context.settings.rebalance_interval)

    def saving(self, form: PlacementRequest, announcement: Announcement, decision: Decision) -> Saving:
        priced = self._registry.market.priced(form.problem, announcement, decision.quoted)
        return saving_of(self._registry.market, self._current, priced, decision.verdict.allocation or {})

    def pays(self, saving: Saving) -> bool:
        return self._rule is not None and self._rule.pays(saving)

    def note_close(self, epoch: Epoch, outcome: Outcome, at_open: Circumstances | None, board: Board) -> None:
        """Takes every auction of the app, since a first placement leaves nothing to rebalance either."""
        progress = self._progress
        if at_open and outcome in (Outcome.ALLOCATED, Outcome.STAYED):
            first = progress.circumstances or at_open
            limited = {
                agent
                for agent, message in board.items()
                if message.declines or (message.offer and (message.offer.room or message.offer.refused_sets))
            }
            progress.circumstances = replace(first, limited=first.limited | limited)
        if epoch.is_rebalancing:
            progress.auctions += 1
            progress.stayed |= {epoch.request_id} if outcome is Outcome.STAYED and at_open else set()
        if outcome is Outcome.ALLOCATED:
            progress.end_attempt(progress.circumstances, self._next_check)
        elif progress.auctions >= _MOST_AUCTIONS:
            progress.end_attempt(None, self._next_check)

    def _untried_form(self, request: PlacementRequest) -> PlacementRequest | None:
        assert self._rule is not None
        for form in Forms(self._registry, self._rates).of(request):
            is_new = form.id not in self._progress.stayed
            if is_new and self._rule.could_pay(self._registry.market, self._current, form.problem):
                return form
        return None

    @property
    def _next_check(self) -> float:
        settings = self._context.settings
        return self._now + (settings.rebalance_interval if self._progress.auctions else 0.0)

    @cached_property
    def _candidates(self) -> Candidates:
        return Candidates(self._snapshot, self._registry, self._requests)

    @cached_property
    def _stay_left(self) -> float:
        assert self._rule is not None
        return self._rule.stay_left(self._candidates.stayed(self._context.settings.clock()))

    @cached_property
    def _current(self) -> Request:
        return self._requests.as_recorded(self._snapshot.app.claim.assignments)
