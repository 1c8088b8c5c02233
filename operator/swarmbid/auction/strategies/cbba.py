"""The Consensus-Based Bundle Algorithm (Choi, Brunet and How, 2009): one agent's step, and agreement."""

from collections.abc import Callable, Mapping
from enum import Enum, auto
from functools import cached_property

import numpy as np

from swarmbid.auction.capacity_table import Indices
from swarmbid.auction.cost_matrix import CostMatrix
from swarmbid.auction.messages import NOBODY, Bids
from swarmbid.auction.solvers.subset_dp import BARRED

LAST_STAMP = 2**53


class Action(Enum):
    UPDATE = auto()  # copy the sender's bid and winner
    RESET = auto()  # clear both
    LEAVE = auto()


def resolve(
    receiver: int, sender: int, mine: int, theirs: int, better: bool, lead: Callable[[int], int]
) -> Action:
    """The conflict table, for one task whose winner the receiver takes for `mine`, the sender for `theirs`.

    `better`: the sender's recorded bid beats the receiver's. `lead(x)`: by how much the sender's
    timestamp for x is later than the receiver's.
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


class _View:
    """An agent's y, z and s while it takes a step."""

    def __init__(self, agent: int, last: Bids) -> None:
        self.agent = agent
        self.y, self.z, self.s = list(last.y), list(last.z), dict(last.s)

    def merge(self, sender: int, bids: Bids) -> None:
        y, z, s = self.y, self.z, self.s
        if bids.s[sender] < s.get(sender, 0):  # a peer has relayed a later word of the sender's
            return

        def lead(agent: int) -> int:
            return bids.s.get(agent, 0) - s.get(agent, 0)

        # A bidder's bid on a task never changes, so there is nothing to settle where the winners match.
        for task in [task for task, winner in enumerate(bids.z) if winner != z[task]]:
            better = (bids.y[task], bids.z[task]) < (y[task], z[task])
            action = resolve(self.agent, sender, z[task], bids.z[task], better, lead)
            if action is Action.UPDATE:
                y[task], z[task] = bids.y[task], bids.z[task]
            elif action is Action.RESET:
                y[task], z[task] = 0, NOBODY
        for agent, stamp in bids.s.items():
            if stamp > s.get(agent, 0):
                s[agent] = stamp

    def release(self) -> None:
        for task, winner in enumerate(self.z):
            if winner == self.agent:
                self.y[task], self.z[task] = 0, NOBODY

    def build_bundle(self, costs: list[int], may_add: Callable[[int, int], bool]) -> None:
        bundle = 0
        for task in sorted(range(len(costs)), key=costs.__getitem__):
            outbids = self.z[task] == NOBODY or (costs[task], self.agent) < (self.y[task], self.z[task])
            if outbids and may_add(bundle, task):
                bundle |= 1 << task
                self.y[task], self.z[task] = costs[task], self.agent


class Bidding:
    """CBBA on one sheet. `views` are the newest known bids of those who have spoken."""

    def __init__(self, matrix: CostMatrix) -> None:
        self._matrix = matrix

    def step(self, agent: int, views: Mapping[int, Bids], may_add: Callable[[int, int], bool]) -> Bids:
        """Consensus, then the bundle anew from empty. Timestamps alone never make a new message."""
        count = len(self._matrix.tasks)
        last = views.get(agent) or Bids((0,) * count, (NOBODY,) * count, {agent: 0})
        view = _View(agent, last)
        # The first pass levels the timestamps, the second drops claims that their makers have given
        # up, and the third finds the bids that those claims, or the agent's own, were hiding.
        for _ in range(3):
            before = list(view.z), dict(view.s)
            for sender, bids in views.items():
                if sender != agent:
                    view.merge(sender, bids)
            view.release()
            if before == (view.z, view.s):
                break
        view.build_bundle(self._matrix.costs.full[:, agent].tolist(), may_add)
        if agent in views and tuple(view.z) == last.z and view.s[agent] == last.s[agent]:
            return last
        view.s[agent] = min(view.s[agent] + 1, LAST_STAMP)
        stamps = {each: view.s[each] for each in sorted({agent, *view.z} - {NOBODY})}
        return Bids(tuple(view.y), tuple(view.z), stamps)

    def challengers(self, views: Mapping[int, Bids]) -> set[int]:
        """The best of the silent bidders whose terms could beat a standing bid; more, as more have spoken."""
        quota = max(1, len(views) // len(self._matrix.tasks))
        called = set()
        for task, ranking in enumerate(self.rankings):
            wanted = quota
            for bidder in map(int, ranking):
                if bidder not in views:
                    called.add(bidder)
                    wanted -= 1
                if not wanted or (bidder in views and views[bidder].z[task] == bidder):
                    break
        return called

    def fits(self, sender: int, bids: Bids) -> bool:
        """Whether every bid is the one that its bidder's terms give."""
        matrix, bidders = self._matrix, range(len(self._matrix.rows))
        return (
            len(bids.y) == len(bids.z) == len(matrix.tasks)
            and bids.s.keys() == {sender, *bids.z} - {NOBODY}
            and all(
                isinstance(agent, int) and agent in bidders and 0 < stamp <= LAST_STAMP
                for agent, stamp in bids.s.items()
            )
            and all(
                bid == 0
                if winner == NOBODY
                else matrix.eligible[t, winner] and bid == matrix.costs.full[t, winner]
                for t, (bid, winner) in enumerate(zip(bids.y, bids.z, strict=True))
            )
        )

    @cached_property
    def rankings(self) -> list[Indices]:
        """By task, its bidders from the best to the worst."""
        matrix = self._matrix
        order = np.where(matrix.eligible, matrix.costs.full, BARRED).argsort(axis=1, kind="stable")
        return [row[:count] for row, count in zip(order, matrix.eligible.sum(axis=1), strict=True)]
