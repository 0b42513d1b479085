"""The command as a process of its own: `jaxmals`, or `python -m jaxmals`."""

import gc


def run() -> None:
    # Imports make objects by the hundred thousand and no garbage. Searching them takes a tenth of a short run.
    gc.freeze()
    gc.set_threshold(100_000)
    from jaxmals.cli import main

    try:
        main(prog_name="jaxmals")
    finally:
        gc.freeze()


if __name__ == "__main__":
    run()
