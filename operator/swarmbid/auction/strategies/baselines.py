"""`first-fit` and `centralised`: the paper's two baselines, in which the controller chooses.

1. Every bidder writes its offer.
2. The controller proposes a cover. The two baselines differ only in how they search for it.
3. The cover's members answer. A refusal starts another round.
"""

from abc import abstractmethod
from dataclasses import replace
from functools import cache
from math import prod

import numpy as np

from swarmbid.auction.announcement import Announcement
from swarmbid.auction.cost_matrix import CostMatrix
from swarmbid.auction.messages import Message, Proposal
from swarmbid.auction.solvers.milp import solve
from swarmbid.auction.strategies.base import AuctionState, Messages
from swarmbid.auction.strategies.rounds import OpenRound, RoundState, RoundStrategy, offers_in, round_limit
from swarmbid.auction.tasks import Cover

ENUMERATION_LIMIT = 100_000  # combinations of offers


class Baseline(RoundStrategy):
    central = True

    def __init__(self, announcement: Announcement) -> None:
        super().__init__(announcement, round_limit(0))

    @property
    def heavy(self) -> bool:
        return True

    @abstractmethod
    def search(self, matrix: CostMatrix) -> tuple[Cover | None, bool]:
        """A cover if one is found, and whether it is proven that none is cheaper."""

    def assess(self, messages: Messages, ruling: Message | None) -> AuctionState:
        offers = offers_in(messages)
        if missing := frozenset(range(len(self.matrix.rows))).difference(offers):
            return self.waiting(messages, OpenRound(unpolled=missing))
        rounds = self.replay(messages, ruling.proposals if ruling else (), offers)
        if isinstance(rounds, OpenRound):
            return self.waiting(messages, rounds)
        return self.concluded(messages, rounds)

    def rule(self, state: AuctionState, ruling: Message | None) -> Message | None:
        while isinstance(state, RoundState) and state.round.unsolved is not None:
            proposal = Proposal(state.round.number, *self.search(state.round.unsolved))
            ruling = Message(proposals=(*(ruling.proposals if ruling else ()), proposal))
            state = self.assess(state.messages, ruling)
        if state.verdict is not None and (ruling is None or ruling.verdict is None):
            return replace(ruling or Message(), verdict=state.verdict)
        return ruling


class FirstFit(Baseline):
    def search(self, matrix: CostMatrix) -> tuple[Cover | None, bool]:
        return _first_fit(matrix), False


class Centralised(Baseline):
    """Enumerates every valid allocation. Past the limit it gives the problem to HiGHS."""

    def __init__(self, announcement: Announcement, enumeration_limit: int) -> None:
        super().__init__(announcement)
        self._enumeration_limit = enumeration_limit

    def search(self, matrix: CostMatrix) -> tuple[Cover | None, bool]:
        hosts = _hosts_by_name(matrix)
        if prod(map(len, hosts)) > self._enumeration_limit:
            return solve(matrix)
        return _enumerate(matrix, hosts), matrix.exact


def _first_fit(matrix: CostMatrix) -> Cover | None:
    """Starts from each offer in turn, completes it with the first that fit, and keeps the cheapest."""
    allows, cost = cache(matrix.allows), cache(matrix.cost)
    hosts = _hosts_by_name(matrix)
    best: tuple[int, Cover] | None = None
    starts = sorted((matrix.names[b], task, b) for task, bidders in enumerate(hosts) for b in bidders)
    for _, first, starter in starts:
        packages, cover = {starter: 1 << first}, [starter] * len(hosts)
        for task, bidders in enumerate(hosts):
            if task == first:
                continue
            for bidder in bidders:
                if allows(bidder, package := packages.get(bidder, 0) | 1 << task):
                    packages[bidder], cover[task] = package, bidder
                    break
            else:
                break
        else:
            total = sum(map(cost, packages, packages.values()))
            if (best is None or total < best[0]) and matrix.affords(tuple(cover)):
                best = total, tuple(cover)
    return best[1] if best else None


def _enumerate(matrix: CostMatrix, hosts: list[list[int]]) -> Cover | None:
    """Prices every valid allocation; nothing is pruned by cost."""
    packages, cover = [0] * len(matrix.rows), [0] * len(hosts)
    order = sorted(range(len(hosts)), key=lambda task: len(hosts[task]))  # tasks with no choice go first
    best: tuple[int, Cover] | None = None

    @cache
    def added_cost(bidder: int, package: int, task: int) -> int | None:
        if not matrix.allows(bidder, package | 1 << task):
            return None
        return matrix.cost(bidder, package | 1 << task) - matrix.cost(bidder, package)

    def place(depth: int, total: int) -> None:
        nonlocal best
        if depth == len(order):
            if (best is None or total < best[0]) and matrix.affords(tuple(cover)):
                best = total, tuple(cover)
            return
        task = order[depth]
        for bidder in hosts[task]:
            if (added := added_cost(bidder, packages[bidder], task)) is not None:
                cover[task] = bidder
                packages[bidder] ^= 1 << task
                place(depth + 1, total + added)
                packages[bidder] ^= 1 << task

    place(0, 0)
    return best[1] if best else None


def _hosts_by_name(matrix: CostMatrix) -> list[list[int]]:
    return [sorted(np.flatnonzero(row).tolist(), key=matrix.names.__getitem__) for row in matrix.eligible]
