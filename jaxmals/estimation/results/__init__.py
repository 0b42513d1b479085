"""What the estimators return: the estimates, their summaries and their draws."""
