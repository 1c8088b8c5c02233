"""Checks a peer's message against the announcement. One that fails is treated as if it were not there."""

from swarmbid.auction.cost_matrix import CostMatrix
from swarmbid.auction.messages import LAST_STAMP, NOBODY, Bids, Message, Offer
from swarmbid.auction.solvers.subset_dp import SMALL_APP


def is_valid(message: Message, sender: int, matrix: CostMatrix, max_rounds: int) -> bool:
    offer = message.offer
    packages = [*message.refused, *(offer.refused_sets if offer else ())]
    for answer in message.answers:
        if (answer.hostable | answer.refused_set) & ~answer.package or not (answer.accepted or offer):
            return False
        packages.append(answer.package if answer.accepted else answer.refused_set)
    return (
        all(0 < each <= matrix.everything for each in (*packages, *(a.package for a in message.answers)))
        and len(packages) <= 2**SMALL_APP + 8 * len(matrix.tasks)
        and max(len(message.answers), len(message.proposals)) <= max_rounds
        and (offer is None or _is_valid_offer(offer, matrix))
        and (message.bids is None or _are_valid_bids(message.bids, sender, matrix))
    )


def _is_valid_offer(offer: Offer, matrix: CostMatrix) -> bool:
    return (
        0 <= offer.tasks <= matrix.everything
        and all(resource in matrix.room and amount >= 0 for resource, amount in offer.room.items())
        and all(package.bit_count() > 1 for package in offer.refused_sets)
    )


def _are_valid_bids(bids: Bids, sender: int, matrix: CostMatrix) -> bool:
    """Whether every bid is the cost that follows from its bidder's announced terms."""
    agents = range(len(matrix.rows))
    return (
        len(bids.y) == len(bids.z) == len(matrix.tasks)
        and bids.s.keys() == {sender, *bids.z} - {NOBODY}
        and all(
            isinstance(agent, int) and agent in agents and 0 < stamp <= LAST_STAMP
            for agent, stamp in bids.s.items()
        )
        and all(
            bid == 0
            if winner == NOBODY
            else matrix.eligible[task, winner] and bid == matrix.costs.full[task, winner]
            for task, (bid, winner) in enumerate(zip(bids.y, bids.z, strict=True))
        )
    )
