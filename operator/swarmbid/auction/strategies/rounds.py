"""Package rounds, which `cbba-plus` and the baselines share.

In each round a cover is proposed, and each of its members answers whether it can host its package. After a
refusal the next round proposes another cover.

A round's cover depends only on the announcement and on the answers and offers that earlier rounds asked for,
and those never change once given. So every reader replays the same rounds, whatever the order of messages.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from swarmbid.auction.announcement import Announcement
from swarmbid.auction.bidder import Bidder
from swarmbid.auction.cost_matrix import CostMatrix
from swarmbid.auction.messages import Answer, Message, Offer, Proposal
from swarmbid.auction.solvers.subset_dp import SMALL_APP
from swarmbid.auction.strategies.base import WIDEN, AuctionState, Messages, Strategy
from swarmbid.auction.strategies.refusals import Restriction, with_answers, with_offers
from swarmbid.auction.tasks import Cover, packages_of

_FIRST_POLL_ROUND = 2
_FIRST_POLL = 16
_ROUNDS_AFTER_POLLS = 4


def poll_size(number: int) -> int:
    """How many bidders a refusal in this round asks for their offers. Growing polls keep the rounds few."""
    return _FIRST_POLL << 2 * (number - _FIRST_POLL_ROUND) if number >= _FIRST_POLL_ROUND else 0


def round_limit(to_poll: int) -> int:
    """The most rounds that an auction has, if that many bidders may need to be asked for their offers."""
    all_polled = 0
    while poll_size(all_polled - 1) < to_poll:
        all_polled += 1
    return all_polled + _ROUNDS_AFTER_POLLS + 1


@dataclass(frozen=True, slots=True)
class OpenRound:
    """The round that is waiting, and what it waits for."""

    number: int = 0
    unsolved: CostMatrix | None = None  # a proposal is needed for this problem
    unanswered: Mapping[int, int] = field(default_factory=dict)  # by member of the cover, its package
    unpolled: frozenset[int] = frozenset()  # bidders whose offer is needed


@dataclass(frozen=True, slots=True)
class RoundsResult:
    cover: Cover | None = None  # accepted by all of its members
    proven: bool = False
    widen: bool = False


@dataclass(frozen=True)
class RoundState(AuctionState):
    round: OpenRound


@dataclass(frozen=True, slots=True)
class _RoundInput:
    offers: Mapping[int, Offer]
    answers: Sequence[tuple[int, Answer]]
    matrix: CostMatrix  # corrected by those offers and answers
    derived: Proposal | None


class RoundStrategy(Strategy):
    def __init__(self, announcement: Announcement, max_rounds: int) -> None:
        super().__init__(announcement)
        self._max_rounds = max_rounds
        self._inputs: dict[int, _RoundInput] = {}

    def derive(self, number: int, matrix: CostMatrix) -> Proposal | None:
        """The round's proposal, if every reader can compute it. Otherwise somebody has to publish one."""
        return None

    def polled(self, number: int) -> Sequence[int]:
        """The bidders that are asked for their offers after a refusal in this round."""
        return ()

    def replay(
        self, messages: Messages, proposals: Sequence[Proposal], first_offers: Mapping[int, Offer]
    ) -> OpenRound | RoundsResult:
        """Replays the rounds as far as the messages allow."""
        given = offers_in(messages)
        offers = dict(first_offers)
        answers: list[tuple[int, Answer]] = []
        for number in range(self._max_rounds):
            # 1. The round's cover.
            start = self._input(number, offers, answers)
            proposal = start.derived or next((p for p in proposals if p.round == number), None)
            if proposal is None:
                # Covers that need a solver are only proposed for the complete roster.
                complete = self.announcement.complete
                return OpenRound(number, unsolved=start.matrix) if complete else RoundsResult(widen=True)
            if proposal.cover is None:
                return RoundsResult(proven=proposal.proven)
            if not start.derived and not start.matrix.permits(proposal.cover):
                break

            # 2. Its members' answers.
            unanswered, answered = {}, []
            for bidder, package in packages_of(proposal.cover).items():
                if bidder in messages and (answer := messages[bidder].answer_to(package)):
                    answered.append((bidder, answer))
                else:
                    unanswered[bidder] = package
            refusers = [bidder for bidder, answer in answered if not answer.accepted]
            if not refusers and not unanswered:
                return RoundsResult(proposal.cover, proposal.proven)
            if refusers and not self.announcement.complete:
                return RoundsResult(widen=True)

            # 3. After a refusal, the offers that the next round starts from.
            polled = self.polled(number) if refusers else ()
            unpolled = frozenset(polled).difference(given)
            if unanswered or unpolled:
                return OpenRound(number, unanswered=unanswered, unpolled=unpolled)
            offers = offers | {bidder: given[bidder] for bidder in (*refusers, *polled)}
            answers = answers + answered
        return RoundsResult()

    def waiting(self, messages: Messages, current: OpenRound, *also_called: int) -> RoundState:
        return RoundState(messages, current.unpolled.union(current.unanswered, also_called), None, current)

    def concluded(self, messages: Messages, result: RoundsResult) -> AuctionState:
        verdict = WIDEN if result.widen else self.verdict_for(result.cover, proven=result.proven)
        return self.decided(messages, verdict)

    def respond(
        self, me: Bidder, message: Message, state: AuctionState, ruling: Message | None
    ) -> tuple[Message, AuctionState]:
        """Replies in as many rounds as the agent can without hearing from anybody else."""
        while isinstance(state, RoundState) and (reply := self.reply(me, message, state)) is not message:
            message = me.with_refusals(reply)
            if me.number not in state.round.unanswered and len(state.round.unpolled) > 1:
                break  # other offers are still missing, so the state cannot have changed
            state = self.assess({**state.messages, me.number: message}, ruling)
        return message, state

    def reply(self, me: Bidder, message: Message, state: RoundState) -> Message:
        """Adds what the open round needs from the agent: an answer, an offer, or nothing."""
        if me.number in state.round.unanswered:
            answer = me.answer(state.round.unanswered[me.number])
            offer = message.offer or (None if answer.accepted else me.offer())
            return replace(message, answers=(*message.answers, answer), offer=offer)
        if message.offer is None and (me.number in state.round.unpolled or me.number not in state.messages):
            return replace(message, offer=me.offer())
        return message

    def _input(
        self, number: int, offers: Mapping[int, Offer], answers: Sequence[tuple[int, Answer]]
    ) -> _RoundInput:
        known = self._inputs.get(number)
        if known is None or known.offers != offers or known.answers != answers:
            matrix = self.matrix
            if offers:
                matrix = with_answers(with_offers(matrix, offers), answers, self._restriction(number))
            known = self._inputs[number] = _RoundInput(offers, answers, matrix, self.derive(number, matrix))
        return known

    def _restriction(self, number: int) -> Restriction:
        if number == self._max_rounds - 1:
            return Restriction.CONFINE_ALL
        if len(self.matrix.tasks) <= SMALL_APP or number < 2:  # a small app's offers are exact
            return Restriction.NONE
        return Restriction.CONFINE if number >= self._max_rounds - 2 else Restriction.SHRINK


def offers_in(messages: Messages) -> dict[int, Offer]:
    return {bidder: message.offer for bidder, message in messages.items() if message.offer}
