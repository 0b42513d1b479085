"""The filter and an estimator, a step at a time: for `lax.scan`, for a policy in `simulate`, or for a loop on a rig."""

from jaxmals.online.beliefs import Belief, advance, measure, start
from jaxmals.online.recursive import estimator

__all__ = ["Belief", "advance", "estimator", "measure", "start"]
