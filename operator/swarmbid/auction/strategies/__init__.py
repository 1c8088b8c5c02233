"""The four strategies: CBBA, CBBA with package rounds, and the two central baselines."""
