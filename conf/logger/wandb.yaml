kind: wandb
mode: offline  # or online, after `wandb login`
project: cortigrasp
entity: null
