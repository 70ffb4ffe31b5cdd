"""A clock whose sleeps take no time. It lives in a file, so that processes can share it.

As a script it runs a qhl command: python clock.py FILE ARGUMENTS...
"""

import sys
import time
from dataclasses import dataclass
from pathlib import Path

from qhl.cli import main
from qhl.workflow import hardware, ledger, pacing, sending

# No test waits this long on purpose, so an endless loop fails and does not hang.
LONGEST = 3 * 3600


@dataclass
class Clock:
    path: Path
    on_sleep: object = None

    @property
    def slept(self):
        return sum(map(float, self.path.read_text().split())) if self.path.exists() else 0.0

    def time(self):
        return time.time() + self.slept

    def sleep(self, seconds):
        assert 0 <= seconds <= LONGEST - self.slept
        with self.path.open("a") as file:
            file.write(f"{seconds:f}\n")
        if self.on_sleep:
            self.on_sleep()

    def installed(self, assign):
        for module in (hardware, ledger, pacing, sending):
            assign(module, "time", self)
        return self


if __name__ == "__main__":
    Clock(Path(sys.argv[1])).installed(setattr)
    sys.exit(main(sys.argv[2:]))
