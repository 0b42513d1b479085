"""`fit_outputs`: a state-space model in which every entry is unknown. It begins in `prediction_error`."""
