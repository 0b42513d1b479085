"""What a model predicts of data, and how likely the data are under it."""
