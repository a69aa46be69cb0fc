"""`python -m hypnotorch`."""

import sys

from hypnotorch.cli.main import main

sys.exit(main())
