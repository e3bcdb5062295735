"""The look of the figures, and values drawn on the head or a grid."""
