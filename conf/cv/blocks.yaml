by: block
