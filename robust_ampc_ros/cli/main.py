"""The `robust-ampc` command: its subcommands, and the exit code for each kind of failure."""

import functools
from collections.abc import Callable
from typing import Any

import typer

from robust_ampc_ros.cli.check import check
from robust_ampc_ros.cli.common import note
from robust_ampc_ros.cli.demo import demo
from robust_ampc_ros.cli.fit import fit
from robust_ampc_ros.cli.replay import replay
from robust_ampc_ros.cli.report import report
from robust_ampc_ros.cli.run import run
from robust_ampc_ros.cli.simulate import simulate
from robust_ampc_ros.errors import BadInput, RobustAmpcError

app = typer.Typer(
    name="robust-ampc",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


@app.callback()
def _overview() -> None:
    """Robust adaptive MPC that learns its plant, and certifies every input.

    Exit 0: fine. Exit 1: a limit was broken, an assumption refuted or nothing certified.
    Exit 2: bad input.
    """


def _with_exit_codes(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def guarded(*arguments: Any, **options: Any) -> None:
        try:
            command(*arguments, **options)
        except RobustAmpcError as error:
            note(str(error))
            raise typer.Exit(2 if isinstance(error, BadInput) else 1) from None
        except BrokenPipeError:  # typer ends quietly when the reader has left
            raise
        except OSError as error:
            note(f"{error.filename}: {error.strerror}." if error.filename else f"{error}.")
            raise typer.Exit(2) from None
        except KeyboardInterrupt:
            raise typer.Exit(130) from None

    return guarded


for _command in (demo, run, simulate, check, replay, fit, report):
    app.command()(_with_exit_codes(_command))


def main() -> None:
    """Run the command line."""
    app(prog_name="robust-ampc")


if __name__ == "__main__":
    main()
