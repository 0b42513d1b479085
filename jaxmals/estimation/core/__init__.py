"""What the estimators share: unknowns, scaling, the outlier screen, statistics, and the records that hold them."""
