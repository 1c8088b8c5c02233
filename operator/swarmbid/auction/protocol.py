"""An auction as a pure function of its board: who must speak, what each says next, and the verdict.

The board holds every agent's newest known message. An agent has no other state, so it can restart at
any step. What is memoised here follows from the announcement and the board alone, and each memo is
replaced in one assignment, so threads may share an `Auction`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from swarmbid.auction.announcement import Announcement
from swarmbid.auction.bidder import Bidder
from swarmbid.auction.infeasibility import obstacle
from swarmbid.auction.messages import NOBODY, Bids, Message, Offer, Proposal, Verdict
from swarmbid.auction.problem import Host
from swarmbid.auction.shortlist import bid_depth
from swarmbid.auction.solvers.milp import solve
from swarmbid.auction.solvers.subset_dp import SMALL_APP
from swarmbid.auction.strategies.baselines import ENUMERATION_LIMIT, centralised, first_fit
from swarmbid.auction.strategies.cbba import Bidding
from swarmbid.auction.strategies.packages import CENTRAL_STRATEGIES, Progress, Rounds
from swarmbid.auction.tasks import Cover

Board = Mapping[str, Message]

_NO_MESSAGE = Message()
_NO_ROUNDS = Progress(ended=True)
_WIDEN = Verdict(None, widen=True)


@dataclass(frozen=True, slots=True)
class AuctionState:
    """How the auction stands on one board."""

    messages: Mapping[int, Message]
    progress: Progress
    called: frozenset[int] = frozenset()  # those whose word is wanted now
    verdict: Verdict | None = None
    views: Mapping[int, Bids] = field(default_factory=dict)


class Auction:
    def __init__(self, announcement: Announcement, *, enumeration_limit: int = ENUMERATION_LIMIT) -> None:
        self.announcement = announcement
        self._matrix = announcement.matrix
        self._strategy = announcement.request.strategy
        self._enumeration_limit = enumeration_limit
        self._rounds = Rounds(announcement)
        self._bidding = Bidding(self._matrix)
        self._checked: dict[int, tuple[Message, bool]] = {}
        self._latest: tuple[Board, Message | None, AuctionState] | None = None

    @property
    def central(self) -> bool:
        """Whether the controller decides, through `rule`."""
        return self._strategy in CENTRAL_STRATEGIES

    @property
    def heavy(self) -> bool:
        """Whether a step may call HiGHS or search at length, and so belongs in a worker thread."""
        if self._strategy != "cbba-plus":
            return self.central
        capped = self.announcement.request.max_price is not None and self.announcement.complete
        return capped or len(self._matrix.tasks) > SMALL_APP

    @cached_property
    def ruled_out(self) -> bool:
        """Whether a quick check proves that no strategy can place the app on the announced terms."""
        holds_optimum = self.announcement.complete or self._strategy == "cbba-plus"
        return self._matrix.lacks_bidder or (holds_optimum and obstacle(self._matrix) is not None)

    def called(self, agent: str, board: Board, ruling: Message | None = None) -> bool:
        """Whether the agent has spoken, or must now."""
        state, bidder = self._state(board, ruling), self._matrix.numbers.get(agent)
        return bidder in state.called or bidder in state.messages

    def due(self, board: Board, ruling: Message | None = None) -> list[str]:
        """The agents that may have something new to say."""
        state = self._state(board, ruling)
        bidding = state.progress.ended and state.verdict is None
        return [self._matrix.names[b] for b in sorted(state.called.union(state.views if bidding else ()))]

    def verdict(self, board: Board, ruling: Message | None = None) -> Verdict | None:
        """The verdict that follows from the board, whether or not anybody has stated it yet."""
        return self._state(board, ruling).verdict

    def speak(self, agent: str, board: Board, host: Host, ruling: Message | None = None) -> Message:
        """The agent's next message: the one on the board, if nothing is new."""
        bidder = self._matrix.numbers.get(agent)
        if bidder is None:
            return board.get(agent, _NO_MESSAGE)
        state = self._state(board, ruling)
        last = state.messages.get(bidder)
        message = last or _NO_MESSAGE
        if message.verdict is not None:
            return message
        me = Bidder(self._matrix, bidder, host, message)
        while state.verdict is None:
            in_rounds = not state.progress.ended
            take_step = self._step_in_round if in_rounds else self._step_in_bidding
            said = take_step(bidder, message, state, me)
            if said is message:
                break
            message = replace(said, refused=me.refused, declines=me.declines.copy())
            if bidder not in state.progress.unanswered and len(state.progress.unpolled) > 1:
                break  # one offer among many settles nothing
            state = self._assess({**state.messages, bidder: message}, ruling)
            if not in_rounds:
                break
        if state.verdict is not None and (bidder in state.called or message is not last):
            bids = message.bids
            if bids is None and state.views:  # peers accept a verdict of CBBA only with the bids behind it
                bids = self._bidding.step(bidder, state.views, me.may_add)
            return replace(message, bids=bids, verdict=state.verdict)
        return message

    def rule(self, board: Board, ruling: Message | None) -> Message | None:
        """Under a baseline, the controller's next message: `ruling` itself if nothing is new."""
        if not self.central:
            return None
        state = self._state(board, ruling)
        while state.progress.unsolved is not None:
            proposals = (ruling or _NO_MESSAGE).proposals
            ruling = Message(proposals=(*proposals, self._propose(state.progress)))
            state = self._assess(state.messages, ruling)
        if state.verdict is not None and (ruling is None or ruling.verdict is None):
            return replace(ruling or _NO_MESSAGE, verdict=state.verdict)
        return ruling

    def _step_in_round(self, bidder: int, message: Message, state: AuctionState, me: Bidder) -> Message:
        progress = state.progress
        if progress.unsolved is not None and not self.central and bidder == self._proposer:
            return replace(message, proposals=(*message.proposals, self._propose(progress)))
        if bidder in progress.unanswered:
            answer = me.answer(progress.unanswered[bidder])
            offer = message.offer or (None if answer.accepted else me.offer())
            bids = message.bids
            if bids is None and not self.central:
                bids = self._bidding.step(bidder, state.views, me.may_add)
            return replace(message, answers=(*message.answers, answer), offer=offer, bids=bids)
        if message.offer is None and (bidder in progress.unpolled or bidder not in state.messages):
            return replace(message, offer=me.offer())
        return message

    def _step_in_bidding(self, bidder: int, message: Message, state: AuctionState, me: Bidder) -> Message:
        if message.bids is None and bidder in state.messages and bidder not in state.called:
            return message  # it has only made an offer, and cannot win
        bids = self._bidding.step(bidder, state.views, me.may_add)
        unchanged = bids is message.bids and me.refused == message.refused
        return message if unchanged else replace(message, bids=bids)

    def _propose(self, progress: Progress) -> Proposal:
        matrix = progress.unsolved
        assert matrix is not None
        if self._strategy == "first-fit":
            return Proposal(progress.round, first_fit(matrix), proven=False)
        if self._strategy == "centralised":
            return Proposal(progress.round, *centralised(matrix, self._enumeration_limit))
        return Proposal(progress.round, *solve(matrix))

    @cached_property
    def _proposer(self) -> int:
        """The best bidder on the first task that has one: it will probably have to write anyway."""
        return next((int(ranking[0]) for ranking in self._bidding.rankings if len(ranking)), NOBODY)

    def _state(self, board: Board, ruling: Message | None) -> AuctionState:
        latest = self._latest
        if latest is None or latest[0] is not board or latest[1] is not ruling:
            messages = {}
            for agent, message in board.items():
                bidder = self._matrix.numbers.get(agent)
                if bidder is not None and self._fits(bidder, message):
                    messages[bidder] = message
            latest = self._latest = board, ruling, self._assess(messages, ruling)
        return latest[2]

    def _assess(self, messages: Mapping[int, Message], ruling: Message | None) -> AuctionState:
        matrix = self._matrix
        if not matrix.tasks or matrix.lacks_bidder:
            unneeded = not matrix.tasks and matrix.affords(())
            return self._decided(messages, Verdict({}, optimal=True) if unneeded else Verdict(None))
        progress = _NO_ROUNDS
        if self.central:
            progress = self._rounds.follow(messages, (ruling or _NO_MESSAGE).proposals)
        elif self._strategy == "cbba-plus":
            solved_here = self.heavy and self._proposer in messages
            progress = self._rounds.follow(
                messages, messages[self._proposer].proposals if solved_here else ()
            )
        if progress.widen or (progress.unsolved is not None and not self.announcement.complete):
            return self._decided(messages, _WIDEN)
        if progress.ended and (progress.proven or self.central):
            return self._decided(messages, self._verdict(progress.cover, progress.proven))

        views = {bidder: bids for bidder in sorted(messages) if (bids := messages[bidder].bids)}
        if not progress.ended:
            proposer = [self._proposer] if progress.unsolved is not None and not self.central else []
            return AuctionState(
                messages, progress, progress.unpolled.union(progress.unanswered, proposer), None, views
            )
        challengers = self._bidding.challengers(views)
        if not challengers and len({bids.z for bids in views.values()}) == 1:
            verdict = self._agreed(next(iter(views.values())).z, progress)
            return replace(self._decided(messages, verdict), views=views)
        # A peer that has seen agreement says no more, so its word must do for those who have not.
        for bidder, bids in views.items():
            stated = messages[bidder].verdict
            if stated is not None and stated == self._agreed(bids.z, progress):
                return self._decided(messages, stated)
        return AuctionState(messages, progress, frozenset(challengers), None, views)

    def _agreed(self, winners: Cover, progress: Progress) -> Verdict:
        """The verdict once CBBA has settled: its result, or the package rounds' if that is cheaper."""
        if not self.announcement.complete:
            depth = bid_depth(self._matrix)
            for winner, ranking in zip(winners, self._bidding.rankings, strict=True):
                if len(ranking) >= depth and winner not in ranking[:depth]:  # an outsider might bid better
                    return _WIDEN
        covers = [c for c in (progress.cover, winners) if c is not None and self._matrix.permits(c)]
        return self._verdict(min(covers, key=self._matrix.total, default=None), proven=False)

    def _verdict(self, cover: Cover | None, proven: bool) -> Verdict:
        return Verdict(None) if cover is None else Verdict(self._matrix.allocation(cover), optimal=proven)

    def _decided(self, messages: Mapping[int, Message], verdict: Verdict) -> AuctionState:
        """The winners must state the verdict; where there are none, one agent does."""
        if verdict.allocation is not None:
            called = {self._matrix.numbers[name] for name in verdict.allocation.values()}
        elif any(message.verdict == verdict for message in messages.values()) or not self._matrix.names:
            called = set()
        else:
            called = {min((b for b, message in messages.items() if message.verdict is None), default=0)}
        return AuctionState(messages, _NO_ROUNDS, frozenset(called), verdict)

    def _fits(self, bidder: int, message: Message) -> bool:
        checked = self._checked.get(bidder)
        if checked is None or checked[0] is not message:
            checked = self._checked[bidder] = message, self._is_sound(bidder, message)
        return checked[1]

    def _is_sound(self, bidder: int, message: Message) -> bool:
        matrix, offer = self._matrix, message.offer
        refused_sets = [*message.refused, *(offer.refused_sets if offer else ())]
        for answer in message.answers:
            if (answer.hostable | answer.refused_set) & ~answer.package or not (answer.accepted or offer):
                return False
            refused_sets.append(answer.package if answer.accepted else answer.refused_set)
        return (
            all(
                0 < package <= matrix.everything
                for package in (*refused_sets, *(a.package for a in message.answers))
            )
            and len(refused_sets) <= 2**SMALL_APP + 8 * len(matrix.tasks)
            and max(len(message.answers), len(message.proposals)) <= self._rounds.limit
            and (offer is None or self._is_sound_offer(offer))
            and (message.bids is None or self._bidding.fits(bidder, message.bids))
        )

    def _is_sound_offer(self, offer: Offer) -> bool:
        return (
            0 <= offer.tasks <= self._matrix.everything
            and all(resource in self._matrix.room and amount >= 0 for resource, amount in offer.room.items())
            and all(refused_set.bit_count() > 1 for refused_set in offer.refused_sets)
        )
