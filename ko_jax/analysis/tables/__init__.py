"""From estimates to labelled tables."""
