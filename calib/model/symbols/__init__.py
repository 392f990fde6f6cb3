"""What a model's expressions are made of: dates, dimensions, and symbols with meanings."""
