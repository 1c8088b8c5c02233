"""Package rounds, for covers that one party searches for: the controller, or under `cbba-plus` one agent.

In each round a cover is proposed, and each of its members answers whether it can host its package. After a
refusal the next round proposes another cover.

A round's problem depends only on offers and on the answers of earlier rounds, and those never change once
given. So every reader replays the same rounds, whatever the order of messages.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from swarmbid.auction.model.messages import Answer, Message, Proposal
from swarmbid.auction.model.problem import NOBODY, Cover
from swarmbid.auction.model.tasks import packages_of
from swarmbid.auction.solvers.search import Problem
from swarmbid.auction.solvers.subset_dp import SMALL_APP
from swarmbid.auction.strategies.base import Messages
from swarmbid.auction.strategies.bidder import Bidder
from swarmbid.auction.strategies.refusals import Restriction, with_answers

BASELINE_ROUNDS = 5
_EFFORT_AFTER_REFUSAL = 1 / 8


@dataclass(frozen=True, slots=True)
class OpenRound:
    """The round that is waiting, and what it waits for."""

    number: int = 0
    unsolved: Problem | None = None  # a proposal is needed for this problem
    unanswered: Mapping[int, int] = field(default_factory=dict)  # by member of the cover, its package
    unpolled: frozenset[int] = frozenset()  # bidders whose offer is needed

    @property
    def called(self) -> frozenset[int]:
        return self.unpolled.union(self.unanswered)


@dataclass(frozen=True, slots=True)
class RoundsResult:
    cover: Cover | None = None  # accepted by all of its members, or else no cheaper than the rival
    proven: bool = False
    problem: Problem | None = None  # that of the last round


@dataclass(frozen=True)
class Rounds:
    # The problem after that many requests for more candidates, or the bidders whose offers it still needs.
    problem: Callable[[int], Problem | frozenset[int]]
    limit: int  # on rounds that ask for answers
    first: int = 0  # the first round's number
    rival: Cover | None = None  # a cover needs answers only if it is cheaper than this one
    trusts_offers: bool = False  # a complete offer stands for the answer

    def replay(self, messages: Messages, proposals: Sequence[Proposal]) -> OpenRound | RoundsResult:
        """Replays the rounds as far as the messages allow."""
        answers: list[tuple[int, Answer]] = []
        refusals = widenings = 0
        refused: Cover | None = None
        while refusals < self.limit:
            # 1. The round's problem.
            number, problem = self.first + refusals + widenings, self.problem(widenings)
            if isinstance(problem, frozenset):
                return OpenRound(number, unpolled=problem)
            if refusals:
                restriction = self._restriction(refusals, len(problem.matrix.tasks))
                matrix = with_answers(problem.matrix, answers, restriction)
                problem = replace(problem, matrix=matrix, start=refused, effort=_EFFORT_AFTER_REFUSAL)

            # 2. Its cover.
            proposal = next((candidate for candidate in proposals if candidate.round == number), None)
            if proposal is None:
                return OpenRound(number, unsolved=problem)
            cover, proven = proposal.cover, proposal.proven and problem.matrix.exact
            if cover is not None and NOBODY in cover and problem.outside is not None:
                widenings += 1
                continue
            if cover is not None and not problem.matrix.permits(cover):
                break
            if cover is None or not problem.matrix.is_cheaper(cover, self.rival):
                return RoundsResult(cover, proven, problem)

            # 3. Its members' answers.
            packages = packages_of(cover)
            given = {
                b: answer for b, package in packages.items() if (answer := self._answer(messages[b], package))
            }
            if unanswered := {bidder: package for bidder, package in packages.items() if bidder not in given}:
                return OpenRound(number, unanswered=unanswered)
            if all(answer.accepted for answer in given.values()):
                return RoundsResult(cover, proven, problem)
            answers += given.items()
            refusals, refused = refusals + 1, cover
        return RoundsResult()

    def _answer(self, message: Message, package: int) -> Answer | None:
        if self.trusts_offers and message.offer and message.offer.complete:
            return Answer(package, hostable=package)
        return message.answer_to(package)

    def _restriction(self, refusals: int, tasks: int) -> Restriction:
        if refusals == self.limit - 1:
            return Restriction.CONFINE_ALL
        if tasks <= SMALL_APP or refusals < 2:  # a small app's offers are exact
            return Restriction.NONE
        return Restriction.CONFINE if refusals >= self.limit - 2 else Restriction.SHRINK


def with_answer(me: Bidder, message: Message, current: OpenRound) -> Message:
    if me.number not in current.unanswered:
        return message
    return replace(message, answers=(*message.answers, me.answer(current.unanswered[me.number])))
