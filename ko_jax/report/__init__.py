"""Labelled tables in; text, plots and the HTML page out."""
