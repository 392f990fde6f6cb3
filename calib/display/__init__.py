"""The look of every figure, table and page. It is given plain data."""
