"""The command line: Typer's commands, and the wording of their output."""

import signal
import sys
import warnings

from sweep.cli.commands import BAD_INPUT, INTERRUPTED, UNANSWERED, app
from sweep.cli.streams import guard_streams, output_error
from sweep.cli.wording import say
from sweep.engine.signals import interrupt
from sweep.errors import InputError

__all__ = ["app", "main"]


def main() -> None:
    guard_streams()
    warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
    signal.signal(signal.SIGTERM, interrupt)
    try:
        app(prog_name="sweep")
    except (InputError, OSError) as error:
        say(f"Error: {error}")
        sys.exit(BAD_INPUT if isinstance(error, InputError) else UNANSWERED)
    except UnicodeEncodeError as error:
        say(f"Error: {_describe_unencodable(error)}")
        sys.exit(BAD_INPUT)
    except SystemExit as leaving:
        if leaving.code == INTERRUPTED and sys.argv[1:2] in (["run"], ["refine"]):
            say("Interrupted. Finished cases are stored, and the same command resumes.")
        if lost := output_error():
            say(f"Error: cannot write to standard output: {lost.strerror}. Send it somewhere else.")
            sys.exit(leaving.code or UNANSWERED)
        raise


def _describe_unencodable(error: UnicodeEncodeError) -> str:
    """Python keeps the bytes of an argument or a path that the locale cannot decode, but nothing can store them."""
    text = error.object[max(error.start - 60, 0) : error.end + 60]
    if sys.getfilesystemencoding() == "utf-8":
        return f"{text!r} is not valid UTF-8. Rename the file or folder, or type the argument again."
    return f"{text!r} does not fit the locale's encoding, {sys.getfilesystemencoding()}. Set PYTHONUTF8=1."
