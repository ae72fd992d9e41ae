"""What every other package may use: errors, files, cores, figures and the command line."""
