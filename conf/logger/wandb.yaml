kind: wandb
mode: offline  # or online, after `wandb login`
project: cortigrasp
entity: null
group: null  # default in a sweep: the name of its folder
