"""From dated entries to a series, in small steps.

Most steps take and return a frame sorted by stratum and date. Its columns are ``stratum`` (a
number), ``date``, the ``first`` and ``last`` day covered, ``value``, perhaps ``total``, ``entry``
(the position of the cell that the value came from) and ``asked``. Rows that were not asked for stay
until the end, because they are evidence.
"""
