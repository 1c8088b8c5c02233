"""Models of the two resources. The CRDs and the reference are generated from them."""
