"""Measured data: single shots, averaged records, and the way from one to the other."""
