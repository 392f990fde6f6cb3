"""Runs tasks in this process, on local workers or on Dask, and shows their progress."""
