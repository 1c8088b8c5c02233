"""What the parts of the planner's benchmark share."""

from collections.abc import Callable
from dataclasses import dataclass
from time import process_time


@dataclass(frozen=True)
class Figure:
    what: str
    measured: str
    met: bool | None = None  # None where there is no target


def seconds(action: Callable[[], object]) -> float:
    start = process_time()
    action()
    return process_time() - start
