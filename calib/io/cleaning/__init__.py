"""From dated records to a series: sums, running totals, periods and strata."""
