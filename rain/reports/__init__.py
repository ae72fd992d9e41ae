"""What users read about runs and sweeps: the HTML report, its tables and figures, and summaries.

`page` assembles the report from the other modules, most of which make one table or one figure.
"""
