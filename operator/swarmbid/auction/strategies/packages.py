"""`cbba-plus`: CBBA, and then package bids, which see discounts and are not greedy.

1. CBBA runs to agreement, exactly as under `cbba`. Each agent's first message also holds its offer.
2. The cheapest cover follows from those offers. A silent agent is called while its published terms could
   make it cheaper still.
3. That cover wins if it is strictly cheaper than CBBA's allocation, or if CBBA found none.

Every reader derives the cover of a small app. For a large one, one with calls, or under a price cap that
binds, one agent searches for it in package rounds.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from swarmbid.auction.costs.cost_matrix import CostMatrix
from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.market.infeasibility import obstacle
from swarmbid.auction.model.messages import Message, Offer, Proposal
from swarmbid.auction.model.problem import NOBODY, Cover
from swarmbid.auction.solvers.first_fit import first_fit
from swarmbid.auction.solvers.search import Problem, solve
from swarmbid.auction.solvers.subset_dp import BARRED, SMALL_APP, cheapest_cover
from swarmbid.auction.strategies.base import AuctionState, DecidedBy, Decision, Messages, offers_in
from swarmbid.auction.strategies.bidder import Bidder
from swarmbid.auction.strategies.candidates import WIDENINGS, problem_for
from swarmbid.auction.strategies.cbba import Cbba, ConsensusState
from swarmbid.auction.strategies.refusals import with_offers
from swarmbid.auction.strategies.rounds import BASELINE_ROUNDS, OpenRound, Rounds, RoundsResult, with_answer

_SEARCH_ROUNDS = 8
_FIRST_FIT_ROUND = _SEARCH_ROUNDS + WIDENINGS


@dataclass(frozen=True, kw_only=True)
class PackageState(ConsensusState):
    """CBBA has converged, and the package step waits."""

    has_converged: bool = True
    round: OpenRound
    proposer: int

    def awaits_others(self, bidder: int) -> bool:
        return bool(self.called - {bidder})


class CbbaPlus(Cbba):
    max_rounds = _FIRST_FIT_ROUND + BASELINE_ROUNDS

    def __init__(self, announcement: Announcement) -> None:
        super().__init__(announcement)
        # Calls void the exchange argument that lets every reader derive the cover.
        self._is_small = len(self.matrix.tasks) <= SMALL_APP and self.matrix.task_traffic is None
        is_capped = announcement.request.max_price is not None and announcement.complete
        self.may_solve = is_capped or not self._is_small
        self._cheapest = lru_cache(maxsize=4)(_cheapest)
        self._obstacle = lru_cache(maxsize=1)(obstacle)
        self._rechecked: dict[Cover | None, bool] = {}

    def assess(self, messages: Messages, ruling: Message | None) -> AuctionState:
        state, offers = self.converge(messages), offers_in(messages)
        if state.decision is None:
            if self._is_small and state.challengers:  # The cover's members need not wait for the agreement.
                return replace(state, called=state.called | self._silent_members(state.matrix, offers))
            return state
        outcome = state.decision if state.decision.widen else self._packages(state, state.decision, offers)
        if isinstance(outcome, Decision):
            return replace(state, called=self.must_state(messages, outcome), decision=outcome)
        proposer = _proposer(state)
        called = outcome.called if outcome.unsolved is None else frozenset([proposer])
        return PackageState(
            messages, called, matrix=state.matrix, standing=state.standing, round=outcome, proposer=proposer
        )

    def respond(self, me: Bidder, message: Message, state: AuctionState) -> Message:
        message = super().respond(me, message, state)
        if not isinstance(state, PackageState):
            return message
        current = state.round
        if current.unsolved is None or me.number != state.proposer:
            return with_answer(me, message, current)
        is_search = current.number < _FIRST_FIT_ROUND
        found = solve(current.unsolved) if is_search else (first_fit(current.unsolved.matrix), False)
        return replace(message, proposals=(*message.proposals, Proposal(current.number, *found)))

    def _packages(
        self, state: ConsensusState, agreed: Decision, offers: Mapping[int, Offer]
    ) -> Decision | OpenRound:
        matrix, consensus = state.matrix, agreed.cover
        if self._is_small:
            cover = self._cheapest(matrix)
            is_cheaper = matrix.is_cheaper(cover, consensus)
            if is_cheaper and (silent := self._silent_members(matrix, offers)):
                return OpenRound(unpolled=silent)
            best = cover if is_cheaper else consensus
            is_affordable = best is None or matrix.affords(best)
            if not (self.announcement.complete or (is_affordable and self._shortlist_holds(state, best))):
                return Decision(matrix, None, DecidedBy.PACKAGES, widen=True)
            if is_affordable:
                return _better(agreed, best, proven=self._holds_without_doubts(matrix, offers, best))
        is_exact = all(offer.proven for offer in offers.values())
        if consensus is None and self._obstacle(matrix) is not None:
            return _better(agreed, None, proven=is_exact)
        if consensus is not None and matrix.total(consensus) <= matrix.floor(matrix.costs):
            return _better(agreed, None, proven=is_exact)
        return self._searched(state, agreed, offers)

    # A small app

    def _silent_members(self, matrix: CostMatrix, offers: Mapping[int, Offer]) -> frozenset[int]:
        """The cover's silent members, and one more for every two agents that offered less than announced."""
        silent = frozenset(self._cheapest(matrix) or ()).difference(offers)
        if not (silent and (more := self.shortfalls(offers) // 2)):
            return silent
        costs = np.where(matrix.eligible, matrix.costs.shared, BARRED)
        costs[:, list(offers)] = BARRED
        best_ranks = np.where(costs < BARRED, costs.argsort(axis=1).argsort(axis=1), BARRED).min(axis=0)
        return silent.union(best_ranks.argsort(kind="stable")[:more].tolist()).difference(offers)

    def _shortlist_holds(self, state: ConsensusState, best: Cover | None) -> bool:
        """The shortlist holds the optimum for the published terms. So `best` must still be that optimum."""
        private = {b: offer for b, offer in offers_in(state.messages).items() if b in self.private}
        published = with_offers(self.matrix, private)
        cover = self._cheapest(published)
        if cover is None or best is None:
            return cover is None
        is_consensus = state.decision is not None and best == state.decision.cover
        saving = state.matrix.total(best) - published.total(cover)
        return (is_consensus or best == cover) and saving <= (state.matrix.rounding if is_consensus else 0)

    def _holds_without_doubts(
        self, matrix: CostMatrix, offers: Mapping[int, Offer], best: Cover | None
    ) -> bool:
        """Whether `best` is the optimum even if every refusal without a proof was wrong."""
        doubted = {
            bidder: Offer(matrix.everything, offer.room, quote=offer.quote)
            for bidder, offer in offers.items()
            if not offer.proven
        }
        if not doubted:
            return True
        hopeful = with_offers(self.matrix, {**offers, **doubted})
        return not hopeful.is_cheaper(self._cheapest(hopeful), best)

    # A large app, calls, or a price cap that binds

    def _searched(
        self, state: ConsensusState, agreed: Decision, offers: Mapping[int, Offer]
    ) -> Decision | OpenRound:
        matrix, messages = state.matrix, state.messages
        proposals = messages[_proposer(state)].proposals
        problem = partial(problem_for, matrix, offers, state.standing().z, lookahead=self.shortfalls(offers))
        result = Rounds(problem, _SEARCH_ROUNDS, rival=agreed.cover, trusts_offers=True).replay(
            messages, proposals
        )
        if isinstance(result, RoundsResult) and not (result.cover or agreed.cover or result.proven):
            # The last resort is first-fit, so that this strategy places whatever that one does.
            silent = frozenset(range(len(matrix.rows))).difference(offers)
            rounds = Rounds(
                lambda _: silent or Problem(matrix), BASELINE_ROUNDS, _FIRST_FIT_ROUND, trusts_offers=True
            )
            result = rounds.replay(messages, proposals)
        if isinstance(result, OpenRound):
            return result
        proven = result.proven and (result.cover is not None or agreed.cover is None)
        return replace(_better(agreed, result.cover, proven=proven), recheck=partial(self._recheck, result))

    def _recheck(self, result: RoundsResult) -> bool:
        if result.cover not in self._rechecked:
            assert result.problem is not None
            cover, proven = solve(result.problem)
            self._rechecked[result.cover] = proven and not result.problem.matrix.is_cheaper(
                cover, result.cover
            )
        return self._rechecked[result.cover]


def _cheapest(matrix: CostMatrix) -> Cover | None:
    return cheapest_cover(matrix, matrix.costs)


def _better(agreed: Decision, cover: Cover | None, *, proven: bool) -> Decision:
    if agreed.matrix.is_cheaper(cover, agreed.cover):
        return replace(agreed, cover=cover, decided_by=DecidedBy.PACKAGES, proven=proven)
    return replace(agreed, proven=proven)


def _proposer(state: ConsensusState) -> int:
    """CBBA's winner of the first task that has one. It will probably have to write anyway."""
    return next((winner for winner in state.standing().z if winner != NOBODY), min(state.messages, default=0))
