"""The cheapest cover by trying all of them, as the paper's centralised method does."""

from functools import cache

import numpy as np

from swarmbid.auction.costs.cost_matrix import CostMatrix
from swarmbid.auction.model.problem import Cover


def cheapest_of_all(matrix: CostMatrix) -> Cover | None:
    """Prices every valid allocation; nothing is pruned by cost."""
    hosts = [sorted(np.flatnonzero(row).tolist(), key=matrix.names.__getitem__) for row in matrix.eligible]
    packages, cover = [0] * len(matrix.rows), [0] * len(hosts)
    order = sorted(range(len(hosts)), key=lambda task: len(hosts[task]))  # tasks with no choice go first
    no_calls = [0] * len(matrix.rows)
    is_capped = matrix.request.max_price is not None
    best: tuple[float, Cover] | None = None

    @cache
    def added(bidder: int, package: int, task: int) -> tuple[int, int] | None:
        """To the cost and to the price."""
        more = package | 1 << task
        if not matrix.allows(bidder, more):
            return None
        price = (
            matrix.prices.package(bidder, more) - matrix.prices.package(bidder, package) if is_capped else 0
        )
        return matrix.costs.package(bidder, more) - matrix.costs.package(bidder, package), price

    def place(depth: int, total: float, price: int) -> None:
        nonlocal best
        if depth == len(order):
            is_better = (best is None or total < best[0]) and not (is_capped and price > matrix.budget)
            if is_better and matrix.affords(tuple(cover)):
                best = total, tuple(cover)
            return
        task = order[depth]
        calls = no_calls
        if matrix.traffic:
            calls = matrix.traffic.beside(task, {other: cover[other] for other in order[:depth]}).tolist()
        for bidder in hosts[task]:
            if calls[bidder] < np.inf and (step := added(bidder, packages[bidder], task)) is not None:
                cover[task] = bidder
                packages[bidder] ^= 1 << task
                place(depth + 1, total + step[0] + calls[bidder], price + step[1])
                packages[bidder] ^= 1 << task

    place(0, 0, 0)
    return best[1] if best else None
