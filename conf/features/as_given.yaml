kind: as_given
