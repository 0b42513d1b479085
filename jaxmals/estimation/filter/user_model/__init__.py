"""`fit_model`: a model that the user builds from parameters. It begins in `grey_box`."""
