"""The command as a process of its own: `jaxmals`, or `python -m jaxmals`."""

import gc
import logging

import jax


def run() -> None:
    # Imports make objects by the hundred thousand and no garbage. Searching them takes a tenth of a short run.
    gc.freeze()
    gc.set_threshold(100_000)
    from jaxmals.cli import main

    _hide_compiler_warnings()
    try:
        main(prog_name="jaxmals")
    finally:
        gc.freeze()


def _hide_compiler_warnings() -> None:
    """JAX 0.9 logs one for each program that it loads from the cache. A level that the user has set stays."""
    if jax.config.values["jax_logging_level"] in (None, "NOTSET"):
        jax.config.update("jax_logging_level", "ERROR")
        # JAX's own warnings still matter, such as that it has found a GPU and cannot use it.
        logging.getLogger("jax").setLevel(logging.WARNING)


if __name__ == "__main__":
    run()
