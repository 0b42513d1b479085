"""`fit_network`: the search for a graph, and the fit on it."""
