"""Places microservice apps on cloud and edge capacities by auction."""

__version__ = "0.1.0"
