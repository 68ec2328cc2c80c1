"""The `torchgom` command: whatever a user can get wrong ends as one message and an exit status.

torch and Lightning take seconds to import, so each is imported only once all that can be checked without it has been.
"""

import sys

from torchgom._messages import InputError, on_command_line
from torchgom._version import __version__
from torchgom.driver import console

MISTAKE, FAILURE, INTERRUPTED = 2, 1, 130

_HELP = """\
usage: torchgom [--help] [--version] {fit,predict} ...

Grade-of-membership models, sharpened by covariates.

commands:
  fit        Fit a model to a data file, and write its results to a folder.
  predict    Write the memberships of new subjects under a saved model.

Each command lists its flags under --help.
Try: torchgom fit --data.dataset simulated --model.n_profiles 3 --out run"""


def main() -> int:
    """Run the command in `sys.argv`, from which any further processes are also started."""
    command, *words = sys.argv[1:] or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(f"torchgom {__version__}" if command == "--version" else _HELP)
        return 0
    from torchgom.driver import cli, launcher, processes

    processes.die_with_parent()
    try:
        with console.quiet_dependencies(), launcher.as_under_torchrun(), on_command_line():
            cli.run(command, words)
        return 0
    except InputError as error:
        message, status = str(error), MISTAKE
    except processes.LostProcessError as error:
        message, status = str(error), FAILURE
    except OSError as error:
        message, status = f"{error}. Check the path, its permissions and the free space, and run again.", FAILURE
    except (MemoryError, getattr(sys.modules.get("torch"), "OutOfMemoryError", MemoryError)):
        message, status = (
            "Memory ran out. Choose fewer columns, give the data as .npy, or use a larger machine.",
            FAILURE,
        )
    except KeyboardInterrupt:
        message, status = "Interrupted. The same command resumes a fit from its finished folds.", INTERRUPTED
    processes.let_first_rank_speak()
    print(f"error: {message}", file=sys.stderr, flush=True)
    return status
