"""The `torchgom` command: whatever a user can get wrong ends as one message and an exit status."""

import sys

import torch

from torchgom._messages import InputError
from torchgom.driver import console, processes

MISTAKE, FAILURE, INTERRUPTED = 2, 1, 130


def main() -> int:
    """Run the command in `sys.argv`, from which Lightning also starts any further processes."""
    processes.die_with_parent()
    try:
        with console.quiet_dependencies():
            from torchgom.driver.cli import GoMCLI

            GoMCLI()
    except InputError as error:
        return _fail(str(error), MISTAKE)
    except processes.LostProcessError as error:
        return _fail(str(error), FAILURE)
    except OSError as error:
        return _fail(f"{error}. Check the path, its permissions and the free space, and run again.", FAILURE)
    except (MemoryError, torch.OutOfMemoryError):
        return _fail("Memory ran out. Choose fewer columns, give the data as .npy, or use a larger machine.", FAILURE)
    except KeyboardInterrupt:
        return _fail("Interrupted. The same command resumes a fit from its finished folds.", INTERRUPTED)
    return 0


def _fail(message: str, status: int) -> int:
    processes.let_first_rank_speak()
    print(f"error: {message}", file=sys.stderr, flush=True)
    return status
