"""How likely the data is, and how well it is fitted: averaged records, or single shots."""
