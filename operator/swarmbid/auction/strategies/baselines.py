"""`first-fit` and `centralised`: the paper's two baselines, in which the controller chooses.

1. Every bidder writes its offer.
2. The controller proposes a cover. The two baselines differ only in how they search for it.
3. The cover's members answer. A refusal starts another round.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from math import prod

from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.model.messages import NO_MESSAGE, Message, Proposal
from swarmbid.auction.model.problem import Cover
from swarmbid.auction.solvers.enumeration import cheapest_of_all
from swarmbid.auction.solvers.first_fit import first_fit
from swarmbid.auction.solvers.search import Problem, solve
from swarmbid.auction.strategies.base import AuctionState, DecidedBy, Decision, Messages, Strategy, offers_in
from swarmbid.auction.strategies.bidder import Bidder
from swarmbid.auction.strategies.rounds import BASELINE_ROUNDS, OpenRound, Rounds, with_answer

ENUMERATION_LIMIT = 100_000  # combinations of offers


@dataclass(frozen=True, kw_only=True)
class _RoundState(AuctionState):
    round: OpenRound

    def awaits_others(self, bidder: int) -> bool:
        return bool(self.called - {bidder})


class Baseline(Strategy):
    central = may_solve = True
    max_rounds = BASELINE_ROUNDS

    @abstractmethod
    def search(self, problem: Problem) -> tuple[Cover | None, bool]:
        """A cover if one is found, and whether it is proven that none is cheaper."""

    def assess(self, messages: Messages, ruling: Message | None) -> AuctionState:
        offers = offers_in(messages)
        if missing := frozenset(range(len(self.matrix.rows))).difference(offers):
            return _RoundState(messages, missing, round=OpenRound(unpolled=missing))
        matrix = self.offered(offers)
        problem = Problem(replace(matrix, exact=all(offer.proven for offer in offers.values())))
        result = Rounds(lambda _: problem, self.max_rounds).replay(
            messages, ruling.proposals if ruling else ()
        )
        if isinstance(result, OpenRound):
            return _RoundState(messages, result.called, round=result)
        decision = Decision(matrix, result.cover, DecidedBy.CONTROLLER, result.proven)
        return AuctionState(messages, self.must_state(messages, decision), decision)

    def respond(self, me: Bidder, message: Message, state: AuctionState) -> Message:
        assert isinstance(state, _RoundState)
        return with_answer(me, message, state.round)

    def rule(self, state: AuctionState, ruling: Message | None) -> Message | None:
        while isinstance(state, _RoundState) and state.round.unsolved is not None:
            proposal = Proposal(state.round.number, *self.search(state.round.unsolved))
            ruling = Message(proposals=(*(ruling.proposals if ruling else ()), proposal))
            state = self.assess(state.messages, ruling)
        if state.decision is not None and (ruling is None or ruling.verdict is None):
            return replace(ruling or NO_MESSAGE, verdict=state.decision.verdict)
        return ruling


class FirstFit(Baseline):
    def search(self, problem: Problem) -> tuple[Cover | None, bool]:
        return first_fit(problem.matrix), False


class Centralised(Baseline):
    """Enumerates every valid allocation. Past the limit it uses the search of `cbba-plus`."""

    def __init__(self, announcement: Announcement, enumeration_limit: int) -> None:
        super().__init__(announcement)
        self._enumeration_limit = enumeration_limit

    def search(self, problem: Problem) -> tuple[Cover | None, bool]:
        if prod(problem.matrix.eligible.sum(axis=1).tolist()) > self._enumeration_limit:
            return solve(problem)
        return cheapest_of_all(problem.matrix), problem.matrix.exact
