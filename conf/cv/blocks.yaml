by: auto
