"""A simulated chip: what happens to its qubits, in which order to follow that, and the sampler."""
