"""Cost, feasibility and the four strategies. Pure: no I/O, clock or Kubernetes."""
