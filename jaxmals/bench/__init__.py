"""Times the library and its peers on every device, and checks their answers. `jaxmals bench` is the same."""

from jaxmals.bench.backends import Backend
from jaxmals.bench.case import Case
from jaxmals.bench.comparison import run
from jaxmals.bench.measurement import Row
from jaxmals.bench.report import Report

__all__ = ["Backend", "Case", "Report", "Row", "run"]
