import sys

from qhl.cli import program

sys.exit(program())
