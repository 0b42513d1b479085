"""The checks: each takes a statistic as plain arrays, holds it to its own threshold, and words what it finds."""
