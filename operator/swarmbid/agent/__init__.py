"""The paper's Resource Agent: bids for one capacity and enforces its quota."""
