"""`jaxmals bench`: the back ends, timed and checked on this machine."""

from pathlib import Path

import click

from jaxmals._core import progress
from jaxmals.cli import output

_JSON = "bench.json"
_FIGURE = "bench.png"


@click.command("bench")
@click.option("--quick", is_flag=True, help="The paper's two experiments at a fifth of their size, in about a minute.")
@click.option(
    "--case",
    "cases",
    multiple=True,
    metavar="NAME",
    help="two-state, network, gradient, fit or study; repeat it for several.",
)
@click.option("--device", "devices", multiple=True, metavar="NAME", help="Such as gpu or cpu:0; repeat it for several.")
@output.out_option
@output.json_option
@output.plain_errors()
def bench_command(quick: bool, cases: tuple[str, ...], devices: tuple[str, ...], out: Path, as_json: bool) -> None:
    """Time the library and its peers on every device, and check their answers."""
    from jaxmals.bench.comparison import Comparison
    from jaxmals.bench.measurement import Row
    from jaxmals.bench.report import Report, machine_lines, row_lines

    progress.report("Looking for devices")
    comparison = Comparison.of(quick, cases or None, devices or None)
    output.prepare_folder(out, [_JSON, _FIGURE])
    output.say("\n".join(machine_lines(comparison.machine)), aside=as_json)
    rows: list[Row] = []
    for row in comparison.rows():
        output.say("\n".join(row_lines(row, rows[-1] if rows else None)), aside=as_json)
        rows.append(row)

    report = Report(comparison.machine, rows)
    text = output.to_json(report.to_dict())
    output.write_files(out, {_JSON: text, _FIGURE: output.as_png(report.plot(figure=output.new_figure()))})
    output.say(f"\n{report.verdict}", aside=as_json)
    if as_json:
        output.say(text)
    output.say(f"Wrote {out / _FIGURE} and {out / _JSON}", aside=True)
    if not report.ok:
        raise SystemExit(output.NOT_OK)
