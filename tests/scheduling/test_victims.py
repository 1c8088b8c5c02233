"""The choice of victims, against enumeration."""

import itertools
import random

import pytest

from swarmbid.scheduling.victims import fewest_victims


@pytest.mark.parametrize("count", [6, 40])
def test_it_takes_the_fewest_and_of_those_the_first(count):
    for seed in range(100):
        chance = random.Random(seed)
        sizes, need = [chance.randint(1, 5) for _ in range(count)], chance.randint(1, 12)
        guarded = set(chance.sample(range(count), 3))

        def fits(victims):
            return sum(sizes[each] for each in victims) >= need  # noqa: B023

        def is_allowed(victims):
            return len(guarded.intersection(victims)) <= 1  # noqa: B023

        expected = None
        for size in range(1, 7):
            valid = (s for s in itertools.combinations(range(count), size) if fits(s) and is_allowed(s))
            if expected := min(valid, key=lambda victims: victims[::-1], default=None):
                break
        found = fewest_victims(range(count), sizes.__getitem__, fits, is_allowed)
        if count == 6:
            assert found == (expected and list(expected)), seed
        else:
            assert fits(found) and is_allowed(found) and len(found) == len(expected), seed
