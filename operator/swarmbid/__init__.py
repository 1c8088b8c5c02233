"""Places microservice apps on cloud and edge capacities by auction."""

__version__ = "0.2.0"
