"""What a file holds, what looks wrong with it, and how it could be decoded."""
