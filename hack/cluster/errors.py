"""The one error that the tools report as a line, without a traceback."""

import shutil
import sys
from collections.abc import Callable


class ToolError(Exception):
    """An error that the user can fix; the message says how."""


def require(program: str, remedy: str) -> str:
    """Return the path of a program, or say how to get it."""
    path = shutil.which(program)
    if path is None:
        raise ToolError(f"{program} is not on the PATH: {remedy}")
    return path


def run_main(main: Callable[[], object]) -> None:
    try:
        main()
    except ToolError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
