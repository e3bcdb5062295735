"""What `calibrate` and `live` share: options, keys and the display."""
