"""`cbba`: the Consensus-Based Bundle Algorithm (Choi, Brunet and How, 2009).

The file follows "CBBA-based Distributed Resource Selection" in Renau, Ullah and Hart (arXiv 2510.08228):
the bidding phase, the consensus phase, then convergence. An agent's message holds three vectors:

    y   by task, the winning bid
    z   by task, the winning agent
    s   by agent, the timestamp of the newest information from it

The paper maximises a utility that is the inverse of the cost. Here a bid is the cost, so the lower bid wins.
Agents are numbered by discount and then by name, so comparing (bid, agent) breaks ties as the paper does.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np

from swarmbid.auction.bidder import Bidder
from swarmbid.auction.capacity_table import Indices
from swarmbid.auction.messages import LAST_STAMP, NOBODY, Bids, Message, Verdict
from swarmbid.auction.shortlist import bid_depth
from swarmbid.auction.solvers.subset_dp import BARRED
from swarmbid.auction.strategies.base import WIDEN, AuctionState, Messages, Strategy
from swarmbid.auction.tasks import Cover

Views = Mapping[int, Bids]  # the y, z and s of each agent that has bid


@dataclass(slots=True)
class _View:
    """One agent's y, z and s during an iteration."""

    agent: int
    y: list[int]
    z: list[int]
    s: dict[int, int]


# Bidding phase


def _build_bundle(view: _View, costs: list[int], may_add: Callable[[int, int], bool]) -> None:
    """Takes tasks from the cheapest up, if the agent outbids the winner and the task fits its bundle."""
    bundle = 0
    for task in sorted(range(len(costs)), key=costs.__getitem__):
        outbids = view.z[task] == NOBODY or (costs[task], view.agent) < (view.y[task], view.z[task])
        if outbids and may_add(bundle, task):
            bundle |= 1 << task
            view.y[task], view.z[task] = costs[task], view.agent


def _release_bundle(view: _View) -> None:
    for task, winner in enumerate(view.z):
        if winner == view.agent:
            view.y[task], view.z[task] = 0, NOBODY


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


def _merge(view: _View, sender: int, bids: Bids) -> None:
    """Applies one peer's message to the view: the conflict table for each task, then the timestamps."""
    y, z, s = view.y, view.z, view.s
    if bids.s[sender] < s.get(sender, 0):  # another peer has already relayed a newer message of this sender
        return

    def lead(agent: int) -> int:
        return bids.s.get(agent, 0) - s.get(agent, 0)

    # An agent's bid on a task never changes, so there is no conflict where the winners match.
    for task in [task for task, winner in enumerate(bids.z) if winner != z[task]]:
        better = (bids.y[task], bids.z[task]) < (y[task], z[task])
        action = resolve(view.agent, sender, z[task], bids.z[task], better, lead)
        if action is Action.UPDATE:
            y[task], z[task] = bids.y[task], bids.z[task]
        elif action is Action.RESET:
            y[task], z[task] = 0, NOBODY
    for agent, stamp in bids.s.items():
        if stamp > s.get(agent, 0):
            s[agent] = stamp


def _merge_all(view: _View, views: Views) -> None:
    """Applies every peer's message, and leaves the agent's own bundle empty."""
    # The first pass updates the timestamps, the second drops bids that their agents have withdrawn, and
    # the third finds the bids that those, or the agent's own, had outbid.
    for _ in range(3):
        before = list(view.z), dict(view.s)
        for sender, bids in views.items():
            if sender != view.agent:
                _merge(view, sender, bids)
        _release_bundle(view)
        if before == (view.z, view.s):
            break


# Iteration and convergence


@dataclass(frozen=True)
class ConsensusState(AuctionState):
    views: Views
    rival: Cover | None

    @property
    def due(self) -> frozenset[int]:
        return self.called if self.verdict else self.called.union(self.views)


def views_in(messages: Messages) -> Views:
    return {agent: bids for agent in sorted(messages) if (bids := messages[agent].bids)}


class Cbba(Strategy):
    def iterate(self, me: Bidder, views: Views) -> Bids:
        """One agent's iteration: the consensus phase, then the bidding phase from an empty bundle."""
        agent, count = me.number, len(self.matrix.tasks)
        last = views.get(agent) or Bids((0,) * count, (NOBODY,) * count, {agent: 0})
        view = _View(agent, list(last.y), list(last.z), dict(last.s))

        _merge_all(view, views)
        _build_bundle(view, self.matrix.costs.full[:, agent].tolist(), me.may_add)

        # New timestamps of peers are no reason to write, or the agents would never stop.
        if agent in views and tuple(view.z) == last.z and view.s[agent] == last.s[agent]:
            return last
        view.s[agent] = min(view.s[agent] + 1, LAST_STAMP)
        stamps = {each: view.s[each] for each in sorted({agent, *view.z} - {NOBODY})}
        return Bids(tuple(view.y), tuple(view.z), stamps)

    def converge(self, messages: Messages, rival: Cover | None = None) -> AuctionState:
        """CBBA has converged when every agent that has bid holds the same z, and no other could outbid it.

        `rival` is a cover that was found in another way. It wins unless CBBA's result is cheaper.
        """
        views = views_in(messages)
        challengers = self._challengers(views)
        if not challengers and len({bids.z for bids in views.values()}) == 1:
            final = self.decided(messages, self._conclude(next(iter(views.values())).z, rival))
            return ConsensusState(messages, final.called, final.verdict, views, rival)
        # An agent stops writing once it has seen consensus, so accept its verdict if its bids support it.
        for agent, bids in views.items():
            stated = messages[agent].verdict
            if stated is not None and stated == self._conclude(bids.z, rival):
                return self.decided(messages, stated)
        return ConsensusState(messages, frozenset(challengers), None, views, rival)

    def _conclude(self, z: Cover, rival: Cover | None) -> Verdict:
        if self._shortlist_is_too_short(z):
            return WIDEN
        covers = [cover for cover in (rival, z) if cover is not None and self.matrix.permits(cover)]
        return self.verdict_for(min(covers, key=self.matrix.total, default=None), proven=False)

    # The strategy's interface

    def assess(self, messages: Messages, ruling: Message | None) -> AuctionState:
        return self.converge(messages)

    def respond(
        self, me: Bidder, message: Message, state: AuctionState, ruling: Message | None
    ) -> tuple[Message, AuctionState]:
        assert isinstance(state, ConsensusState)
        if message.bids is None and me.number in state.messages and me.number not in state.called:
            return message, state  # it has only made an offer, and cannot win
        bids = self.iterate(me, state.views)
        if bids is message.bids and me.refused == message.refused:
            return message, state
        message = me.with_refusals(replace(message, bids=bids))
        return message, self.converge({**state.messages, me.number: message}, state.rival)

    def with_verdict(self, me: Bidder, message: Message, state: AuctionState) -> Message:
        if message.bids is None and isinstance(state, ConsensusState):
            # Peers accept a verdict only together with the bids that support it.
            message = replace(message, bids=self.iterate(me, state.views))
        return super().with_verdict(me, message, state)

    # Not in the paper: agents that cannot win stay silent, and a large fleet is shortlisted.

    def _challengers(self, views: Views) -> set[int]:
        """The best silent agents whose terms could beat a current bid. Their number grows with the views."""
        per_task = max(1, len(views) // len(self.matrix.tasks))
        called = set()
        for task, ranking in enumerate(self.rankings):
            wanted = per_task
            for agent in map(int, ranking):
                if agent not in views:
                    called.add(agent)
                    wanted -= 1
                if not wanted or (agent in views and views[agent].z[task] == agent):
                    break
        return called

    def _shortlist_is_too_short(self, z: Cover) -> bool:
        """Whether a task's winner ranks so low that an agent outside the shortlist might bid better."""
        depth = bid_depth(self.matrix)
        return not self.announcement.complete and any(
            len(ranking) >= depth and winner not in ranking[:depth]
            for winner, ranking in zip(z, self.rankings, strict=True)
        )

    @cached_property
    def rankings(self) -> list[Indices]:
        """By task, the eligible agents from the best bid to the worst."""
        matrix = self.matrix
        order = np.where(matrix.eligible, matrix.costs.full, BARRED).argsort(axis=1, kind="stable")
        return [row[:count] for row, count in zip(order, matrix.eligible.sum(axis=1), strict=True)]
