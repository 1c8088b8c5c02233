"""The evaluation of Renau, Ullah and Hart (arXiv 2510.08228), on our auction code."""
