"""What agents, controller and command share of Kubernetes: client, caches and pod arithmetic."""
