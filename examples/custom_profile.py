"""Place and price a network on a board of your own."""

from pathlib import Path

import cqp_deploy

board = Path(__file__).with_name("my_board.toml")
model = cqp_deploy.train(hidden=[128], epochs=5, out="out/small.safetensors").model

fit = cqp_deploy.check(model, target=board)
print(f"Fits: {fit.fits}, on {fit.target}: {fit.cores} cores on {fit.chips} chips")

bundle = cqp_deploy.export(model, target=board, out="out/on-my-board").bundle
for name, cost in cqp_deploy.energy(bundle, profiles=[board, "loihi2"]).profiles.items():
    print(f"{name}: {cost.dynamic_joules * 1e9:.0f} nJ an inference ({cost.basis})")
