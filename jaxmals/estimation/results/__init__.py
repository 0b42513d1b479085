"""What the estimators return: the numbers, the diagnostics, and their wording."""
