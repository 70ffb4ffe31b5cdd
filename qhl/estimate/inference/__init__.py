"""From an optimum to bands, tests and warnings."""
