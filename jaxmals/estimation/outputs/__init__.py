"""Estimation from noisy sensors and with hidden states. It begins in `prediction_error`."""
