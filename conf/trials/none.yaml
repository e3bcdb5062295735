source: none  # none, auto, events, switch or speed; data that are already cut keep their trials
before: 0.4  # seconds before the onset
after: 0.1  # seconds after the offset
duration: null  # seconds, for events that have no offset
offset: null  # the names of the events that end a movement; default: those with the word offset, stop or end
channel: null  # the switch or trigger channel
threshold: 0.15  # for speed, as a share of its 95th percentile
onset: null  # for trials that are already cut: seconds from their start to the onset; default: MNE's time zero
