"""All that a fit leaves behind: its labels, and the checks of its answer."""
