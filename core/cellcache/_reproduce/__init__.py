"""The experiments of the five papers, run again, with each claim beside our figure."""
