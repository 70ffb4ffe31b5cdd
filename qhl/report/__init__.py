"""Results for people: a table, plots, and one HTML page."""
