"""Pages, tables and figures of runs, sweeps and studies."""
