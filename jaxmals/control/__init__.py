"""What a model is for: stability in mean square, and optimal state feedback u = −Kx."""
