"""Simulation: one step, the loop over time, rollouts, streamed moments."""
