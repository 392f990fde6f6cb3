"""The implicit method, which the driver turns to where equations are stiff."""
