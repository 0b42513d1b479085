"""The command as a process of its own: `jaxmals`, or `python -m jaxmals`."""

from jaxmals.cli import main


def run() -> None:
    main(prog_name="jaxmals")


if __name__ == "__main__":
    run()
