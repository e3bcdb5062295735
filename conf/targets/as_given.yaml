envelope: false
