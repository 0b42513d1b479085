"""What the estimators share: their unknowns, the scaling, the outlier screen, subsamples and the sandwich."""
