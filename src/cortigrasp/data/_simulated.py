"""The mark that a simulated recording carries, so that every result from it is labelled."""

# A FIF file has it in its description, and a live recording as a marker.
MARK = "Simulated by cortigrasp"
