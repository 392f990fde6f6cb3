"""Each module writes one paper's tables and figures, through a function ``write``."""
