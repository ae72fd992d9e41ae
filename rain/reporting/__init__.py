"""The report: run folders in, one page with its tables and figures out."""
