"""Generic Kubernetes plumbing: client, informers, work queue and leader election."""
