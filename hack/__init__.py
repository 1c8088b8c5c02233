"""Development tools: the local cluster, generators, benchmarks and end-to-end checks."""
