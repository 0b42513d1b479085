"""The command line. docs/command.md describes it."""

import click

from jaxmals import __version__
from jaxmals._core import progress
from jaxmals._core.precision import enable_x64
from jaxmals.cli.benchmarking import bench_command
from jaxmals.cli.cache import keeping_programs
from jaxmals.cli.controlling import control_command
from jaxmals.cli.demos import demo
from jaxmals.cli.fitting import fit_command
from jaxmals.cli.predicting import predict_command


@click.group(
    commands=[bench_command, control_command, demo, fit_command, predict_command],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
@click.version_option(__version__, prog_name="jaxmals")
@click.option(
    "--cache/--no-cache",
    default=True,
    envvar="JAXMALS_CACHE",
    show_envvar=True,
    help="Keep compiled programs in your cache folder, for later runs.",
)
@click.pass_context
def main(context: click.Context, cache: bool) -> None:
    """Identify linear systems with multiplicative noise."""
    context.obj = cache
    context.with_resource(enable_x64(True))
    context.with_resource(progress.showing("Starting", patience=0))


def _open_cache(context: click.Context, _: click.Parameter, refused: bool) -> None:
    """`--no-cache` may stand before or after a command's name."""
    context.find_root().with_resource(keeping_programs(context.obj and not refused))


_no_cache = click.option(
    "--no-cache", is_flag=True, expose_value=False, callback=_open_cache, help="Keep and load no compiled programs."
)
for _command in (control_command, fit_command, predict_command, *demo.commands.values()):
    _no_cache(_command)
