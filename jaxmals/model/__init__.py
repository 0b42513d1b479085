"""The records: systems, noise, input designs, rollouts and moments."""
