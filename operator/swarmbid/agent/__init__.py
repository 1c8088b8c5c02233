"""The Resource Agent: bids for one capacity and guards its room."""
