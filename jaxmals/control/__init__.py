"""What a model is for: stability in mean square, and optimal feedback from the state or from sensors."""
