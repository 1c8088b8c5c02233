"""The two resources: the one source of the CRDs and of the reference."""
