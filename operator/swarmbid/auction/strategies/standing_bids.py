"""Each task's best standing bid, and the agents that could still beat it. This tests CBBA's convergence."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from swarmbid.auction.costs.cost_matrix import CostMatrix
from swarmbid.auction.model.arrays import Flags
from swarmbid.auction.model.messages import Bids
from swarmbid.auction.model.problem import NOBODY, Cover
from swarmbid.auction.solvers.subset_dp import BARRED

Views = Mapping[int, Bids]  # the y, z and s of each agent that has bid


class StandingBids:
    """A bid stands while it is in its own agent's newest message.

    Arrays here are by task and rank, so that among equal bids the first is the winner.
    """

    def __init__(self, matrix: CostMatrix, views: Views) -> None:
        self.matrix, self.views = matrix, views
        self._costs = np.where(matrix.eligible, matrix.costs.full, BARRED).take(matrix.order, axis=1)
        self._tasks = np.arange(len(matrix.tasks))
        agents = np.array(list(views), dtype=np.intp)
        self._ranks = matrix.ranks[agents]
        vectors = np.frombuffer(b"".join(bids.packed for bids in views.values()), dtype=np.int64)
        self._their_y, self._their_z = vectors.reshape(len(views), 2, len(self._tasks)).transpose(1, 2, 0)
        self._bundles = self._their_z == agents
        self._bids = np.full(self._costs.shape, BARRED)
        self._bids[:, self._ranks] = np.where(self._bundles, self._their_y, BARRED)
        self._best = self._bids.argmin(axis=1)
        self._y = self._bids[self._tasks, self._best]

    @cached_property
    def z(self) -> Cover:
        return tuple(np.where(self._y < BARRED, self.matrix.order[self._best], NOBODY).tolist())

    @property
    def y(self) -> tuple[int, ...]:
        return tuple(np.where(self._y < BARRED, self._y, 0).tolist())

    def peers_of(self, agent: int) -> Views:
        """The views of the peers that have some task's best bid, the agent's own bids aside."""
        bids = self._bids.copy()
        bids[:, self.matrix.ranks[agent]] = BARRED
        best = bids.argmin(axis=1)
        peers = self.matrix.order[best[bids[self._tasks, best] < BARRED]]
        return {peer: self.views[peer] for peer in sorted(set(peers.tolist()))}

    def challengers(self, depth: int) -> frozenset[int]:
        """For each task, the best agent that could outbid its winner; also the silent among the next best."""
        costs, y = self._costs, self._y[:, None]
        outranks = np.arange(costs.shape[1]) < self._best[:, None]
        could_win = (costs < y) | ((costs == y) & outranks & (y < BARRED))
        if self.views and could_win[:, self._ranks].any():
            could_win[:, self._ranks] &= ~self._passed_over()
            self._rule_out_full(could_win)
        open_bids = np.where(could_win, costs, BARRED)[could_win.any(axis=1)]
        called = set(self.matrix.order[open_bids.argmin(axis=1)].tolist())
        if depth > 1:
            best = open_bids.argsort(axis=1, kind="stable")[:, :depth]
            ranks = best[np.take_along_axis(open_bids, best, axis=1) < BARRED]
            called |= set(self.matrix.order[ranks].tolist()).difference(self.views)
        return frozenset(called)

    def _passed_over(self) -> Flags:
        """The tasks that an agent could have won in its own view, and did not take for lack of room.

        That still holds if it has since lost none of the tasks that it took first.
        """
        costs, y, z = self._costs[:, self._ranks], self._their_y, self._their_z
        outbid = (z == NOBODY) | (costs < y) | ((costs == y) & (self._ranks < self.matrix.ranks[z]))
        lost = np.where(self._bundles & (self._best[:, None] != self._ranks), costs, BARRED)
        first_lost, its_cost = lost.argmin(axis=0), lost.min(axis=0)
        is_earlier = (costs < its_cost) | ((costs == its_cost) & (self._tasks[:, None] < first_lost))
        passed: Flags = outbid & is_earlier
        return passed

    def _rule_out_full(self, could_win: Flags) -> None:
        """Clears the tasks that do not fit beside the cheaper ones that an agent has won, by its offer."""
        matrix, is_taken = self.matrix, self._y < BARRED
        winners = np.unique(self._best[is_taken])
        for rank in winners[could_win[:, winners].any(axis=0)].tolist():
            won, costs = np.flatnonzero(is_taken & (self._best == rank)), self._costs[:, [rank]]
            earlier = (costs > costs[won].T) | ((costs == costs[won].T) & (won < self._tasks[:, None]))
            for resource, needs in matrix.needs.items():
                load = (earlier * needs[won]).sum(axis=1) + needs
                could_win[:, rank] &= ~earlier.any(axis=1) | (
                    load <= matrix.room[resource][matrix.order[rank]]
                )
            if matrix.spread:
                could_win[:, rank] &= ~(earlier & matrix.rules.conflict_matrix[:, won]).any(axis=1)
