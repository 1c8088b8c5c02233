"""Background processes, recorded in files so that a later command can end exactly those."""

import contextlib
import os
import random
import signal
import socket
import subprocess
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path


def _stat(pid: int) -> list[str]:
    """The fields of /proc/PID/stat from the state onward; none if there is no such process."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return []


def _birth(stat: list[str]) -> str:
    return f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()}/{stat[19]}"


@dataclass(frozen=True)
class Process:
    """A process id with its start time, because ids are reused."""

    pid: int
    birth: str

    @classmethod
    def of(cls, pid: int) -> "Process":
        return cls(pid, _birth(_stat(pid)))

    @property
    def alive(self) -> bool:
        stat = _stat(self.pid)
        # A main thread is a zombie while the other threads still hold the process's sockets.
        return bool(stat) and _birth(stat) == self.birth and (stat[0] != "Z" or int(stat[17]) > 1)

    @property
    def cpu_seconds(self) -> float:
        """By the clock that `clock_getcpuclockid` names, since /proc counts in steps of 10 ms."""
        return time.clock_gettime(~self.pid << 3 | 2)

    @property
    def memory_mib(self) -> float:
        """The resident set."""
        return int(_stat(self.pid)[21]) * os.sysconf("SC_PAGE_SIZE") / 2**20

    def send(self, number: signal.Signals) -> None:
        if self.alive:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def stop(self, grace: float = 0) -> None:
        """Ask it to end, and kill it after `grace` seconds."""
        for number, patience in ((signal.SIGTERM, grace), (signal.SIGKILL, 30)):
            if patience:
                self.send(number)
            deadline = time.monotonic() + patience
            while self.alive and time.monotonic() < deadline:
                time.sleep(0.01)


class Processes:
    """The processes of one state folder, by name."""

    def __init__(self, folder: Path) -> None:
        self._records = folder / "run"
        self._logs = folder / "logs"
        # Held so that Popen does not warn of a running child when it is collected.
        self._children: dict[str, subprocess.Popen[bytes]] = {}

    def start(
        self, name: str, command: Sequence[str | Path], env: Mapping[str, str] | None = None
    ) -> subprocess.Popen[bytes]:
        for folder in (self._records, self._logs):
            folder.mkdir(parents=True, exist_ok=True)
        with self.log_file(name).open("ab") as log:
            child = subprocess.Popen(
                command,
                env=env or {},
                cwd=self._logs,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        (self._records / name).write_text(f"{child.pid} {Process.of(child.pid).birth}")
        self._children[name] = child
        return child

    def find(self, name: str) -> Process | None:
        try:
            pid, birth = (self._records / name).read_text().split()
        except (FileNotFoundError, ValueError):
            return None
        process = Process(int(pid), birth)
        return process if process.alive else None

    def names(self) -> list[str]:
        return sorted(record.name for record in self._records.glob("*"))

    def stop(self, name: str, grace: float = 0) -> None:
        if process := self.find(name):
            process.stop(grace)
        if child := self._children.pop(name, None):
            child.poll()
        (self._records / name).unlink(missing_ok=True)

    def log_file(self, name: str) -> Path:
        return self._logs / f"{name}.log"

    def log(self, name: str) -> str:
        path = self.log_file(name)
        return path.read_text(errors="replace") if path.exists() else ""


def free_ports(count: int) -> list[int]:
    """Ports below the ephemeral range, so that no client takes one while its server restarts."""
    ports: list[int] = []
    for port in random.SystemRandom().sample(range(20000, 32000), 1000):
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            ports.append(port)
        if len(ports) == count:
            break
    return ports
