"""Creates an app's own workloads, and ungates pods once they have a capacity."""
