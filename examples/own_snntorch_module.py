"""Deploy a module that you trained in snnTorch, with the data that you trained it on."""

import snntorch as snn
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import cqp_deploy


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.fc1, self.lif1 = nn.Linear(64, 48), snn.Leaky(beta=0.9)
        self.fc2, self.lif2 = nn.Linear(48, 10), snn.Leaky(beta=0.9)

    def forward(self, x):
        mem1, mem2, counts = self.lif1.reset_mem(), self.lif2.reset_mem(), 0
        for _ in range(7):
            hidden, mem1 = self.lif1(self.fc1(x), mem1)
            spikes, mem2 = self.lif2(self.fc2(hidden), mem2)
            counts = counts + spikes
        return counts


torch.manual_seed(0)
images, labels = load_digits(return_X_y=True)
images, labels = torch.tensor(images / 16).float(), torch.tensor(labels)
train = DataLoader(TensorDataset(images[:1400], labels[:1400]), batch_size=64, shuffle=True)
test = TensorDataset(images[1400:], labels[1400:])

net = Net()
optimiser = torch.optim.Adam(net.parameters(), lr=5e-3)
for _ in range(12):
    for x, y in train:
        optimiser.zero_grad()
        nn.functional.cross_entropy(net(x), y).backward()
        optimiser.step()

report = cqp_deploy.run(net, data={"train": train, "test": test}, sparsity=0, out="out/own")
print(
    f"Accuracy: {report.stages[0].accuracy:.1%} in snnTorch, {report.verify.accuracy:.1%} in Lava"
)
print(f"Mismatches in Lava: {report.verify.mismatches}")
