"""Fits that maximise the likelihood of a filter's innovations. `engine` has the steps that they all take."""
