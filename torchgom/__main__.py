"""`python -m torchgom`, which is also how torchrun starts the command."""

import sys

from torchgom.driver.main import main

if __name__ == "__main__":
    sys.exit(main())
