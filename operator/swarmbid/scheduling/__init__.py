"""Whether pods fit a capacity's nodes and quota. No I/O; one file for each constraint."""
