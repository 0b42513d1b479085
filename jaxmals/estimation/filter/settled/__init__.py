"""The filter under constant noise and without gaps, whose gain settles. It runs on NumPy, and compiles nothing."""
