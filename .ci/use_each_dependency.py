"""A short tour that reaches each dependency. It runs in an empty folder, and needs no test tools."""

import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import openpyxl
import pyarrow.parquet
import snntorch
import torch
from safetensors.torch import save_file

import cqp_deploy

for words in (["--help"], ["run", "--help"], ["profiles", "loihi2"]):
    subprocess.run([sys.executable, "-m", "cqp_deploy", *words], check=True, capture_output=True)

model = cqp_deploy.train(hidden="4c3,p2,16", epochs=3).model
for form in ("nir", "netx"):
    cqp_deploy.export(model, format=form, out=form)
assert cqp_deploy.inspect("nir/model.nir").layers
assert cqp_deploy.inspect("netx/network.net").layers
assert cqp_deploy.prune(hidden=[16], epochs=2, sparsity=0.3, method="qp").qp

module = torch.nn.Sequential(
    torch.nn.Linear(64, 10), snntorch.Leaky(beta=0.9, init_hidden=True, output=True)
)
save_file(module.state_dict(), "checkpoint.safetensors")  # a pickle needs PyTorch 2.6
assert cqp_deploy.check("checkpoint.safetensors").fits
assert cqp_deploy.check(module, data="digits").fits

columns = {"a": [n % 7 / 7 for n in range(30)], "label": [n % 2 for n in range(30)]}
pyarrow.parquet.write_table(pyarrow.table(columns), "table.parquet")
book = openpyxl.Workbook()
for row in (list(columns), *zip(*columns.values(), strict=True)):
    book.active.append(row)
book.save("table.xlsx")
small = cqp_deploy.train(data="table.parquet", hidden=[4], epochs=1, out="small")
assert len(cqp_deploy.predict(small, data="table.xlsx").predictions) == 30

report = cqp_deploy.run(model, sparsity=0)
assert report.verify.mismatches == 0
assert Path("out/report.html").stat().st_size
print("The lowest versions work:", *(f"{n} {version(n)}" for n in ("nir", "torch", "typer")))
