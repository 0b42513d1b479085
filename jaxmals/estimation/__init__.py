"""The estimators, one folder each, and the results that they share."""
