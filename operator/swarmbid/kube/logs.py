"""A process's log."""

import logging
import sys

from pythonjsonlogger.orjson import OrjsonFormatter


def log_as_json(level: str) -> None:
    """Logs one JSON object per line to standard error. Libraries log only warnings and errors."""
    handler = logging.StreamHandler(sys.stderr)
    renamed = {"levelname": "level", "name": "logger"}
    handler.setFormatter(
        OrjsonFormatter("%(levelname)s %(name)s %(message)s", rename_fields=renamed, timestamp="time")
    )
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("swarmbid").setLevel(level.upper())
