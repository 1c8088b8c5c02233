"""What an auction is about, and the agents' messages."""
