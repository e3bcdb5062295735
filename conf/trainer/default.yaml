# Arguments of Lightning's Trainer; add others as +trainer.NAME=VALUE.
deterministic: null
