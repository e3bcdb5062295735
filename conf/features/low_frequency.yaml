kind: time_domain
