# A search that W&B's server steers, so it needs an account. Add your data.path to the command.
#   wandb sweep --project cortigrasp experiments/sweeps/wandb_agent.yaml
#   wandb agent ENTITY/cortigrasp/SWEEP_ID
method: bayes
run_cap: 40
metric:
  name: score/fvaf
  goal: maximize
parameters:
  decoder.n_lags:
    min: 1
    max: 21
  decoder.degree:
    values: [2, 3]
  selection.keep:
    min: 0.3
    max: 1.0
command:
  - cortigrasp
  - run
  - study=ecog_force
  - decoder=cascade
  - analyses.bands=false
  - analyses.electrodes=false
  - logger=wandb
  - logger.mode=online
  - out=runs/agent/${oc.env:WANDB_RUN_ID}
  - ${args_no_hyphens}
