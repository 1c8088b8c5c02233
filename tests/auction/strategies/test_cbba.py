"""The conflict table of docs/strategies.md, cell by cell, under every timestamp and bid."""

from itertools import product

import pytest

from swarmbid.auction.model.problem import NOBODY
from swarmbid.auction.strategies.cbba import Action, resolve

AGENTS = {"i": 0, "k": 1, "m": 2, "n": 3, "none": NOBODY}


def never(m, n, better):
    return False


def always(m, n, better):
    return True


# (the sender believes, the receiver believes): (when to update, when to reset).
# m and n: by how much the sender's timestamp for that agent is later than the receiver's.
TABLE = {
    ("k", "i"): (lambda m, n, better: better, never),
    ("k", "k"): (always, never),
    ("k", "m"): (lambda m, n, better: m > 0 or better, never),
    ("k", "n"): (lambda m, n, better: n > 0 or better, never),
    ("k", "none"): (always, never),
    ("i", "i"): (never, never),
    ("i", "k"): (never, always),
    ("i", "m"): (never, lambda m, n, better: m > 0),
    ("i", "n"): (never, lambda m, n, better: n > 0),
    ("i", "none"): (never, never),
    ("m", "i"): (lambda m, n, better: m > 0 and better, never),
    ("m", "k"): (lambda m, n, better: m > 0, lambda m, n, better: m <= 0),
    ("m", "m"): (lambda m, n, better: m > 0, never),
    ("m", "n"): (lambda m, n, better: m > 0 and (n > 0 or better), lambda m, n, better: n > 0 and m < 0),
    ("m", "none"): (lambda m, n, better: m > 0, never),
    ("none", "i"): (never, never),
    ("none", "k"): (always, never),
    ("none", "m"): (lambda m, n, better: m > 0, never),
    ("none", "n"): (lambda m, n, better: n > 0, never),
    ("none", "none"): (never, never),
}


@pytest.mark.parametrize(("theirs", "mine"), TABLE)
def test_cell(theirs, mine):
    update, reset = TABLE[theirs, mine]
    for case in product((-1, 0, 1), (-1, 0, 1), (False, True)):
        m, n, better = case
        expected = Action.UPDATE if update(*case) else Action.RESET if reset(*case) else Action.LEAVE
        lead = {AGENTS["m"]: m, AGENTS["n"]: n}.__getitem__
        assert resolve(AGENTS["i"], AGENTS["k"], AGENTS[mine], AGENTS[theirs], better, lead) is expected, case
