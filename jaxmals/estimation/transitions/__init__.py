"""Estimation from every transition, as docs/method.md derives it. It begins in `quasi_likelihood`."""
