"""`python -m jaxmals`."""

from jaxmals.cli import main

main(prog_name="jaxmals")
