"""Tables in text files and spreadsheets."""
