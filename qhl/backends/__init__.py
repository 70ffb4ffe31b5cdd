"""The sources of shots."""
