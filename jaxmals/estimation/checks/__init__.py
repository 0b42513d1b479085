"""The checks. Each file has one, with its statistic, thresholds, wording and remedy. `table.py` puts them in order."""
