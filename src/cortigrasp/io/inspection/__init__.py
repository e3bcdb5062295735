"""What a file holds, and how it could be decoded."""
