"""The reasons to hold an auction, one in each file. `decide.METHODS` has their order."""
