"""Decisions before a run: which probes to use, and what precision to expect."""
