"""What each kind of workload means, and who writes it. No other package names a kind. No I/O."""
