checkpoints: true  # of gradient fits, in OUT/.checkpoints until the run is done
# Arguments of Lightning's Trainer; add others as +trainer.NAME=VALUE.
precision: 32  # of gradient fits; or bf16-mixed, or 16-mixed
deterministic: null
