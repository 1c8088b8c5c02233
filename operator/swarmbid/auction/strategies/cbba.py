"""`cbba`: the Consensus-Based Bundle Algorithm (Choi, Brunet and How, 2009).

The file follows "CBBA-based Distributed Resource Selection" in Renau, Ullah and Hart (arXiv 2510.08228):
the bidding phase, the consensus phase, then convergence. An agent's message holds three vectors:

    y   by task, the winning bid
    z   by task, the winning agent
    s   by agent, the timestamp of the newest information from it

The paper maximises a utility that is the inverse of the cost. Here a bid is the cost, so the lower bid wins.
As in the paper, equal bids go to the larger discount; then to the lower name.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cache, cached_property

import numpy as np

from swarmbid.auction.costs.cost_matrix import CostMatrix
from swarmbid.auction.market.shortlist import bid_depth
from swarmbid.auction.model.messages import LAST_STAMP, Bids, Message, Offer
from swarmbid.auction.model.problem import NOBODY, Cover
from swarmbid.auction.solvers.subset_dp import BARRED
from swarmbid.auction.strategies.base import AuctionState, DecidedBy, Decision, Messages, Strategy, offers_in
from swarmbid.auction.strategies.bidder import Bidder
from swarmbid.auction.strategies.refusals import offers_less
from swarmbid.auction.strategies.standing_bids import StandingBids, Views


@dataclass(slots=True)
class _View:
    """One agent's y, z and s during an iteration."""

    agent: int
    y: list[int]
    z: list[int]
    s: dict[int, int]
    ties: Mapping[int, tuple[float, str]]  # for itself and each peer that it hears, what breaks a tie

    def is_beaten(self, task: int, bid: int, bidder: int) -> bool:
        if self.z[task] == NOBODY or bidder not in self.ties:
            return self.z[task] == NOBODY
        return (bid, self.ties[bidder]) < (self.y[task], self.ties[self.z[task]])


# Bidding phase


def _build_bundle(view: _View, costs: list[int], may_add: Callable[[int, int], bool]) -> None:
    """Takes tasks from the cheapest up, if the agent outbids the winner and the task fits its bundle."""
    bundle = 0
    for task in sorted(range(len(costs)), key=costs.__getitem__):
        if view.is_beaten(task, costs[task], view.agent) and may_add(bundle, task):
            bundle |= 1 << task
            view.y[task], view.z[task] = costs[task], view.agent


# Consensus phase


class Action(Enum):
    UPDATE = auto()  # copy the sender's bid and winner
    RESET = auto()  # clear both
    LEAVE = auto()


def resolve(
    receiver: int, sender: int, mine: int, theirs: int, better: bool, lead: Callable[[int], int]
) -> Action:
    """The conflict table of Choi et al. for one task; docs/strategies.md shows it and says why it is used.

    `mine` and `theirs` are the task's winner according to the receiver and the sender. `better` means that
    the sender's recorded bid beats the receiver's. `lead(x)` is the sender's timestamp for x minus the
    receiver's.
    """
    third_party = mine not in (receiver, sender, NOBODY)
    mine_is_outdated = third_party and lead(mine) > 0
    if theirs == sender:
        update = mine in (sender, NOBODY) or mine_is_outdated or better
    elif theirs == receiver:
        return Action.RESET if mine == sender or mine_is_outdated else Action.LEAVE
    elif theirs == NOBODY:
        update = mine == sender or mine_is_outdated
    elif lead(theirs) > 0:
        update = mine in (sender, theirs, NOBODY) or mine_is_outdated or better
    else:
        return Action.RESET if mine == sender or (mine_is_outdated and lead(theirs) < 0) else Action.LEAVE
    return Action.UPDATE if update else Action.LEAVE


def _merge(view: _View, sender: int, bids: Bids, newest: Mapping[int, int]) -> None:
    """Applies one peer's message to the view: the conflict table for each task, then the timestamps.

    No timestamp counts as later than that of its agent's own message, in `newest`. So a peer cannot speak for
    another.
    """
    y, z, s = view.y, view.z, view.s
    stamps = {agent: min(stamp, newest[agent]) for agent, stamp in bids.s.items() if agent in newest}
    leads = {agent: stamp - s.get(agent, 0) for agent, stamp in stamps.items()}
    has_news = any(lead > 0 for lead in leads.values())

    def lead(agent: int) -> int:
        return leads[agent] if agent in leads else -s.get(agent, 0)

    for task, (bid, winner) in enumerate(zip(bids.y, bids.z, strict=True)):
        if (has_news or sender in (winner, z[task])) and (bid, winner) != (y[task], z[task]):
            action = resolve(view.agent, sender, z[task], winner, view.is_beaten(task, bid, winner), lead)
            if action is Action.UPDATE:
                y[task], z[task] = bid, winner
            elif action is Action.RESET:
                y[task], z[task] = 0, NOBODY
    s.update((agent, stamp) for agent, stamp in stamps.items() if leads[agent] > 0)


def _merge_all(view: _View, peers: Views) -> None:
    """Applies the peers' messages, and leaves the agent's own bundle empty."""
    newest = {peer: bids.s[peer] for peer, bids in peers.items()}
    view.s = {peer: min(stamp, newest[peer]) for peer, stamp in view.s.items() if peer in peers}
    for task, winner in enumerate(view.z):
        if winner not in peers:
            view.y[task], view.z[task] = 0, NOBODY
    # The first pass updates the timestamps, the second drops bids that their agents have withdrawn, and
    # the third finds the bids that those had outbid.
    for _ in range(3):
        before = list(view.y), list(view.z), dict(view.s)
        for sender, bids in peers.items():
            _merge(view, sender, bids, newest)
        if before == (view.y, view.z, view.s):
            break


# Iteration and convergence


@dataclass(frozen=True, kw_only=True)
class ConsensusState(AuctionState):
    matrix: CostMatrix  # with the agents' offers
    challengers: frozenset[int] = frozenset()  # the agents whose next iteration could change a winner
    standing: Callable[[], StandingBids]
    has_converged: bool = False


class Cbba(Strategy):
    def iterate(self, me: Bidder, last: Bids | None, standing: StandingBids) -> Bids:
        """One agent's iteration: the consensus phase, then the bidding phase from an empty bundle."""
        agent, matrix = me.number, standing.matrix
        last = last or Bids((0,) * len(matrix.tasks), (NOBODY,) * len(matrix.tasks), {agent: 0})
        peers = standing.peers_of(agent)  # A message whose bids are all outbid would change nothing.
        ties = {peer: (-float(matrix.columns[4, peer]), matrix.names[peer]) for peer in peers}
        ties[agent] = -me.discount, matrix.names[agent]
        view = _View(agent, list(last.y), list(last.z), dict(last.s), ties)

        _merge_all(view, peers)
        _build_bundle(view, me.bids, me.may_add)

        return _published(agent, tuple(view.y), tuple(view.z), view.s, last)

    def converge(self, messages: Messages) -> ConsensusState:
        """CBBA has converged when no agent's next iteration could change a winner.

        Every agent that reads the messages then arrives at the same y and z.
        """
        offers = offers_in(messages)
        matrix = self.offered(offers)
        views = {agent: bids for agent, message in messages.items() if (bids := message.bids)}
        standing = cache(lambda: StandingBids(matrix, views))
        if unknown := self.private.difference(views):
            return ConsensusState(messages, unknown, matrix=matrix, standing=standing)
        # Each agent that offers less than it published makes more speak at once, which keeps the rounds few.
        challengers = standing().challengers(1 + self.shortfalls(offers) // len(matrix.tasks))
        if called := challengers.union(matrix.kept_hosts).difference(views.keys() - challengers):
            return ConsensusState(messages, called, matrix=matrix, challengers=challengers, standing=standing)
        decision = self._conclude(matrix, standing().z)
        return ConsensusState(
            messages, called, decision, matrix=matrix, standing=standing, has_converged=True
        )

    def _conclude(self, matrix: CostMatrix, z: Cover) -> Decision:
        if self._shortlist_is_too_short(matrix, z):
            return Decision(matrix, None, DecidedBy.CONSENSUS, widen=True)
        cover = z if matrix.permits(z) else None
        return Decision(matrix, cover, DecidedBy.CONSENSUS, consensus=cover)

    # The strategy's interface

    def assess(self, messages: Messages, ruling: Message | None) -> AuctionState:
        state = self.converge(messages)
        return replace(state, called=self.must_state(messages, state.decision)) if state.decision else state

    def respond(self, me: Bidder, message: Message, state: AuctionState) -> Message:
        assert isinstance(state, ConsensusState)
        if message.bids is not None and me.number not in state.challengers:
            return message
        return replace(message, bids=self.iterate(me, message.bids, state.standing()))

    def with_verdict(self, me: Bidder, message: Message, state: AuctionState) -> Message:
        """It also holds the agreed y and z."""
        if isinstance(state, ConsensusState) and message.bids:
            agreed = state.standing()
            stamps = {agent: bids.s[agent] for agent, bids in agreed.views.items()}
            message = replace(message, bids=_published(me.number, agreed.y, agreed.z, stamps, message.bids))
        return super().with_verdict(me, message, state)

    # Not in the paper: agents that cannot win stay silent, and a large fleet is shortlisted.

    def shortfalls(self, offers: Mapping[int, Offer]) -> int:
        """How many agents have offered less than their published terms."""
        return sum(offers_less(self.matrix, b, offer) for b, offer in offers.items() if b not in self.private)

    @cached_property
    def private(self) -> frozenset[int]:
        return frozenset(np.flatnonzero(self.matrix.table.private[self.matrix.rows]).tolist())

    def _shortlist_is_too_short(self, matrix: CostMatrix, z: Cover) -> bool:
        """Whether a task's winner ranks so low that an agent outside the shortlist might bid better."""
        if self.announcement.complete:
            return False
        listed, depth = self.matrix, bid_depth(self.matrix)
        bounds = np.where(listed.eligible & ~listed.table.private[listed.rows], listed.costs.full, BARRED)

        def key(of: CostMatrix, task: int, bidder: int) -> tuple[int, float, str]:
            return int(of.costs.full[task, bidder]), -float(of.columns[4, bidder]), of.names[bidder]

        # The last bidder that was listed for a task bounds all that were not.
        return any(
            bounds[task, last] < BARRED
            and (z[task] == NOBODY or key(matrix, task, z[task]) > key(listed, task, last))
            for task, last in enumerate(bounds.argsort(axis=1, kind="stable")[:, :depth][:, -1].tolist())
            if bounds.shape[1] >= depth
        )


def _published(agent: int, y: tuple[int, ...], z: Cover, s: Mapping[int, int], last: Bids) -> Bids:
    """New timestamps of peers are no reason to write, or the agents would never stop."""
    if last.s[agent] and (y, z) == (last.y, last.z):
        return last
    stamps = {**s, agent: min(last.s[agent] + 1, LAST_STAMP)}
    return Bids(y, z, {bidder: stamps[bidder] for bidder in sorted({agent, *z} - {NOBODY})})
