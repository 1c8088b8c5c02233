"""Runs swarmbid with a real Karpenter, whose nodes kwok simulates."""
