"""`cbba-plus`: package rounds, which see discounts, with CBBA as the fallback.

1. Every agent derives the cheapest cover from the announced terms. Where that needs HiGHS, one agent
   proposes it.
2. The cover's members answer, and send their first CBBA bids with the answer. A refusal starts another round.
3. An accepted cover that is proven optimal ends the auction.
4. Otherwise CBBA runs to consensus, and the cheaper of the two results wins.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from swarmbid.auction.announcement import Announcement
from swarmbid.auction.bidder import Bidder
from swarmbid.auction.cost_matrix import CostMatrix
from swarmbid.auction.messages import NOBODY, Message, Proposal
from swarmbid.auction.solvers.milp import solve
from swarmbid.auction.solvers.subset_dp import BARRED, SMALL_APP, cheapest_cover
from swarmbid.auction.strategies.base import AuctionState, Messages
from swarmbid.auction.strategies.cbba import Cbba, ConsensusState, views_in
from swarmbid.auction.strategies.rounds import OpenRound, RoundState, RoundStrategy, poll_size, round_limit


class CbbaPlus(RoundStrategy):
    shortlist_holds_optimum = True

    def __init__(self, announcement: Announcement) -> None:
        super().__init__(announcement, round_limit(len(announcement.matrix.rows)))
        self._cbba = Cbba(announcement)

    @property
    def heavy(self) -> bool:
        capped = self.announcement.request.max_price is not None and self.announcement.complete
        return capped or len(self.matrix.tasks) > SMALL_APP

    def assess(self, messages: Messages, ruling: Message | None) -> AuctionState:
        has_proposals = self.heavy and self._proposer in messages
        rounds = self.replay(messages, messages[self._proposer].proposals if has_proposals else (), {})
        if isinstance(rounds, OpenRound):
            return self.waiting(messages, rounds, *([] if rounds.unsolved is None else [self._proposer]))
        if rounds.widen or rounds.proven:
            return self.concluded(messages, rounds)
        return self._cbba.converge(messages, rival=rounds.cover)

    def respond(
        self, me: Bidder, message: Message, state: AuctionState, ruling: Message | None
    ) -> tuple[Message, AuctionState]:
        message, state = super().respond(me, message, state, ruling)
        if isinstance(state, ConsensusState) and state.verdict is None:
            return self._cbba.respond(me, message, state, ruling)
        return message, state

    def reply(self, me: Bidder, message: Message, state: RoundState) -> Message:
        current = state.round
        if current.unsolved is not None and me.number == self._proposer:
            proposal = Proposal(current.number, *solve(current.unsolved))
            return replace(message, proposals=(*message.proposals, proposal))
        message = super().reply(me, message, state)
        if me.number in current.unanswered and message.bids is None:
            return replace(message, bids=self._cbba.iterate(me, views_in(state.messages)))
        return message

    def with_verdict(self, me: Bidder, message: Message, state: AuctionState) -> Message:
        return self._cbba.with_verdict(me, message, state)

    def derive(self, number: int, matrix: CostMatrix) -> Proposal | None:
        if matrix.lacks_bidder:
            return Proposal(number, None, matrix.exact)
        if len(matrix.tasks) > SMALL_APP:
            return None
        cover = cheapest_cover(matrix, matrix.costs)
        return Proposal(number, cover, matrix.exact) if cover is None or matrix.affords(cover) else None

    def polled(self, number: int) -> Sequence[int]:
        size = poll_size(number)
        return self._by_best_rank[:size] if size else ()

    @cached_property
    def _proposer(self) -> int:
        """The best bidder on the first task that has one. It will probably have to write anyway."""
        return next((int(ranking[0]) for ranking in self._cbba.rankings if len(ranking)), NOBODY)

    @cached_property
    def _by_best_rank(self) -> list[int]:
        """The bidders, ordered by the best rank that each has on any task, with or without its discount."""
        matrix = self.matrix
        ranks = [
            np.where(matrix.eligible, costs, BARRED).argsort(axis=1, kind="stable").argsort(axis=1)
            for costs in (matrix.costs.alone, matrix.costs.shared)
        ]
        best = np.where(matrix.eligible, np.minimum(*ranks), BARRED).min(axis=0)
        return list(best.argsort(kind="stable").tolist())
