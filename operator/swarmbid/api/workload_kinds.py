"""Generated from workloads/registry.py by `make generate`. Do not edit."""

from typing import Literal

WorkloadKind = Literal["Deployment", "StatefulSet", "Job", "CronJob"]
