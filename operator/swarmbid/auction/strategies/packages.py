"""Package rounds: a cover is put forward, and each of its members says whether it can host its part.

Round r's cover depends only on the announcement and on what rounds before r asked for. Answers and
offers never change once given. So whoever reads the messages, in any order, replays the same rounds.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from swarmbid.auction.announcement import Announcement
from swarmbid.auction.cost_matrix import CostMatrix
from swarmbid.auction.messages import Answer, Message, Offer, Proposal
from swarmbid.auction.solvers.subset_dp import BARRED, SMALL_APP, cheapest_cover
from swarmbid.auction.strategies.refusals import Restriction, with_answers, with_offers
from swarmbid.auction.tasks import Cover, packages_of

CENTRAL_STRATEGIES = ("first-fit", "centralised")
_FIRST_POLL_ROUND = 2
_FIRST_POLL = 16  # bidders asked for their offers; four times as many in each later round
_ROUNDS_AFTER_POLLS = 4


@dataclass(frozen=True, slots=True)
class Progress:
    """The round that is waiting for somebody, or the way the rounds ended."""

    ended: bool = False
    widen: bool = False
    cover: Cover | None = None  # once ended, it is confirmed by all its members
    proven: bool = False
    round: int = 0
    unsolved: CostMatrix | None = None  # what the proposer must solve
    unanswered: Mapping[int, int] = field(default_factory=dict)  # by member, its package
    unpolled: frozenset[int] = frozenset()  # bidders whose offer is wanted


@dataclass(frozen=True, slots=True)
class _Basis:
    """What a round starts from, and the cover if anybody can derive it."""

    offers: Mapping[int, Offer]
    answers: Sequence[tuple[int, Answer]]
    matrix: CostMatrix
    derived: Proposal | None


class Rounds:
    def __init__(self, announcement: Announcement) -> None:
        self._matrix = announcement.matrix
        self._complete = announcement.complete
        self._central = announcement.request.strategy in CENTRAL_STRATEGIES
        self._small = len(self._matrix.tasks) <= SMALL_APP
        self._bases: dict[int, _Basis] = {}
        self._all_polled = 0  # the first round that starts with everybody's offer
        while not self._central and _poll_size(self._all_polled - 1) < len(self._matrix.rows):
            self._all_polled += 1
        self.limit = self._all_polled + _ROUNDS_AFTER_POLLS + 1

    def follow(self, messages: Mapping[int, Message], proposals: Sequence[Proposal]) -> Progress:
        given = {bidder: message.offer for bidder, message in messages.items() if message.offer}
        if self._central and len(given) < len(self._matrix.rows):
            return Progress(unpolled=frozenset(range(len(self._matrix.rows))).difference(given))
        offers = given if self._central else {}
        answers: list[tuple[int, Answer]] = []
        for number in range(self.limit):
            basis = self._basis(number, offers, answers)
            proposal = basis.derived or next((p for p in proposals if p.round == number), None)
            if proposal is None:
                return Progress(round=number, unsolved=basis.matrix)
            if proposal.cover is None:
                return Progress(ended=True, proven=proposal.proven)
            if not basis.derived and not basis.matrix.permits(proposal.cover):
                break

            unanswered, heard = {}, []
            for bidder, package in packages_of(proposal.cover).items():
                if bidder in messages and (answer := messages[bidder].answer_to(package)):
                    heard.append((bidder, answer))
                else:
                    unanswered[bidder] = package
            refusers = [bidder for bidder, answer in heard if not answer.accepted]
            if not refusers and not unanswered:
                return Progress(ended=True, cover=proposal.cover, proven=proposal.proven)
            if refusers and not self._complete:
                return Progress(ended=True, widen=True)
            polled = self._polled(number) if refusers else []
            unpolled = frozenset(polled).difference(given)
            if unanswered or unpolled:
                return Progress(cover=proposal.cover, round=number, unanswered=unanswered, unpolled=unpolled)
            offers = offers | {bidder: given[bidder] for bidder in (*refusers, *polled)}
            answers = answers + heard
        return Progress(ended=True)

    def _basis(
        self, number: int, offers: Mapping[int, Offer], answers: Sequence[tuple[int, Answer]]
    ) -> _Basis:
        basis = self._bases.get(number)
        if basis is None or basis.offers != offers or basis.answers != answers:
            matrix = self._matrix
            if offers:
                matrix = with_answers(with_offers(matrix, offers), answers, self._restriction(number))
            basis = self._bases[number] = _Basis(offers, answers, matrix, self._derive(number, matrix))
        return basis

    def _derive(self, number: int, matrix: CostMatrix) -> Proposal | None:
        if self._central:
            return None
        if matrix.lacks_bidder:
            return Proposal(number, None, matrix.exact)
        if not self._small:
            return None
        cover = cheapest_cover(matrix, matrix.costs)
        return Proposal(number, cover, matrix.exact) if cover is None or matrix.affords(cover) else None

    def _restriction(self, number: int) -> Restriction:
        if number == self.limit - 1:
            return Restriction.CONFINE_ALL
        if self._small or number < 2:  # a small app's offers are exact
            return Restriction.NONE
        return Restriction.CONFINE if number >= self.limit - 2 else Restriction.SHRINK

    def _polled(self, number: int) -> list[int]:
        size = 0 if self._central else _poll_size(number)
        return self._by_rank[:size] if size else []

    @cached_property
    def _by_rank(self) -> list[int]:
        """The bidders, ordered by the best place that each takes on any task, alone or in company."""
        matrix = self._matrix
        places = [
            np.where(matrix.eligible, costs, BARRED).argsort(axis=1, kind="stable").argsort(axis=1)
            for costs in (matrix.costs.alone, matrix.costs.shared)
        ]
        best = np.where(matrix.eligible, np.minimum(*places), BARRED).min(axis=0)
        return list(best.argsort(kind="stable").tolist())


def _poll_size(number: int) -> int:
    """Growing polls keep the rounds few when many capacities are worse than their terms."""
    return _FIRST_POLL << 2 * (number - _FIRST_POLL_ROUND) if number >= _FIRST_POLL_ROUND else 0
