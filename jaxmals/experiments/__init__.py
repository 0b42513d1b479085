"""The paper's two studies, and the baseline that held-out data are judged against."""
