"""The paper: estimation from the moments at each step. It begins in `algorithm_1`."""
