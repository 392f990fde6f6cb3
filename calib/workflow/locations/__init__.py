"""One study, fitted to every location in a table."""
