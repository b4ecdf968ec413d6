"""The `streamid` command. Only the subcommand that runs is imported, and nothing slow before Ctrl-C is seen to."""

import gc
import signal
import sys
from collections.abc import Callable, Iterable
from importlib import import_module

_MODULES = {  # of each subcommand, in the order of the help
    "demo": "demo",
    "init": "init",
    "identify": "identify",
    "run": "run",
    "bridge": "bridge",
    "report": "results",
    "compare": "results",
    "export": "results",
    "convert": "convert",
    "simulate": "simulate",
    "state": "state",
}
_INTERRUPTED = 128 + signal.SIGINT


def _application(names: Iterable[str]) -> Callable[[], object]:
    import typer

    from streamid.cli.options import options

    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(options)
    for name in names:
        module = import_module(f"streamid.cli.{_MODULES[name]}")
        if hasattr(module, "app"):  # It has subcommands of its own.
            app.add_typer(module.app, name=name)
        else:
            app.command()(getattr(module, name))
    return app


def main() -> None:
    # An import can turn KeyboardInterrupt into another error, or print it. So far there is nothing to clean up.
    if (handler := signal.getsignal(signal.SIGINT)) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    from streamid.cli._terminal import forgiving_output
    from streamid.errors import StreamidError

    app = _application([name for name in sys.argv[1:2] if name in _MODULES] or _MODULES)
    gc.freeze()  # Modules last as long as the process. Searching them for garbage, at its exit too, takes 0.1 s.
    try:
        signal.signal(signal.SIGINT, handler)
        with forgiving_output():
            app()
    except (Exception, KeyboardInterrupt) as error:
        if _follows_interrupt(error):
            sys.exit(_INTERRUPTED)
        if not isinstance(error, StreamidError):
            raise
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


def _follows_interrupt(error: BaseException | None) -> bool:
    """Some commands import packages as they run."""
    while error and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None
