"""Figures and reports for the command line. Nothing here is public."""
