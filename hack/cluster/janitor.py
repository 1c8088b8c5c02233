"""Stops a temporary cluster when the process that owns it dies without doing so."""

import sys
import time

from hack.cluster import lifecycle
from hack.cluster.processes import Process
from hack.cluster.state import State

if __name__ == "__main__":
    folder, pid, birth = sys.argv[1:]
    while Process(int(pid), birth).alive:
        time.sleep(1)
    lifecycle.stop(State(folder), spare="janitor")
