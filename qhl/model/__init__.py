"""What an experiment is: terms, coefficients, graphs, probes and noise."""
