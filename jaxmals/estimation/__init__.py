"""The two estimators, what they share, and what they report."""
