import sys

from qhl.cli import main

sys.exit(main())
