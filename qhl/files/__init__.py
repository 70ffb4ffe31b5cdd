"""Reading and writing: experiment files, tables, and run directories."""
