"""The random input design that both of the paper's experiments draw."""

import jax
from jaxtyping import PRNGKeyArray

from jaxmals.model.design import InputDesign, random_design
from jaxmals.model.system import System

WISHART_SCALE = 0.01


def key_and_design(key: PRNGKeyArray, system: System, horizon: int) -> tuple[PRNGKeyArray, InputDesign]:
    """Split an experiment's key into one for its rollouts and one for its design, and draw the design."""
    design_key, rollouts_key = jax.random.split(key)
    design = random_design(design_key, horizon, system.n_inputs, wishart_scale=WISHART_SCALE, dtype=system.A.dtype)
    return rollouts_key, design
