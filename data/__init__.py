"""Tables from the papers, and the inputs that can be downloaded."""
