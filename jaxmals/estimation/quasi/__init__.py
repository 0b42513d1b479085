"""The quasi-likelihood fit, which uses every transition. docs/method.md derives it."""
