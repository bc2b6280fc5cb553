"""PyTorch's convolutions and poolings, applied to a signal. Arguments are named as PyTorch's are."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cqp_deploy.importers.live.tape import Value
from cqp_deploy.importers.parts import convolved, unsupported, window_of
from cqp_deploy.ir.builder import GraphBuilder
from cqp_deploy.ir.geometry import Window, shape_text
from cqp_deploy.ir.signals import Signal


@dataclass(frozen=True)
class ImageOperations:
    """`signal` is one image of the batch that the call which made `value` was given."""

    graph: GraphBuilder
    value: Value
    signal: Signal

    @classmethod
    def method_for(cls, operation: str) -> Callable[..., Signal] | None:
        name = operation.removesuffix("1d").removesuffix("2d")
        return None if name.startswith(("_", "method")) else vars(cls).get(name)

    def conv(self, *arguments: Any, **keywords: Any) -> Signal:
        return convolved(self.signal, self.value.name, *arguments, **keywords)

    def avg_pool(
        self,
        kernel_size: Any,
        stride: Any = None,
        padding: Any = 0,
        ceil_mode: bool = False,
        count_include_pad: bool = True,
        divisor_override: int | None = None,
    ) -> Signal:
        window = self._window(kernel_size, stride, padding)
        if any(window.padding) and not (count_include_pad or divisor_override):
            raise unsupported({self.value.name: "count_include_pad=False"}, "Set it to True.")
        return self.signal.sum_pool(self.value.name, window, 1 / (divisor_override or window.area))

    def lp_pool(
        self, norm_type: float, kernel_size: Any, stride: Any = None, ceil_mode: bool = False
    ) -> Signal:
        if norm_type != 1:
            raise unsupported({self.value.name: f"pooling by the {norm_type}-norm"}, "Use a sum.")
        return self.signal.sum_pool(self.value.name, self._window(kernel_size, stride, 0))

    def max_pool(
        self,
        kernel_size: Any,
        stride: Any = None,
        padding: Any = 0,
        dilation: Any = 1,
        ceil_mode: bool = False,
        return_indices: bool = False,
    ) -> Signal:
        window = self._window(kernel_size, stride, padding, dilation)
        return self.graph.max_pool(self.value.name, self.signal, window)

    def adaptive_avg_pool(self, output_size: Any) -> Signal:
        window = self._even_windows()
        return self.signal.sum_pool(self.value.name, window, 1 / window.area)

    def adaptive_max_pool(self, output_size: Any, return_indices: bool = False) -> Signal:
        return self.graph.max_pool(self.value.name, self.signal, self._even_windows())

    def mean(self, dim: Any = None, keepdim: bool = False) -> Signal:
        window = self._reduced(dim)
        return self.signal.sum_pool(self.value.name, window, 1 / window.area)

    def sum(self, dim: Any = None, keepdim: bool = False) -> Signal:
        return self.signal.sum_pool(self.value.name, self._reduced(dim))

    def pad(self, pad: Any, mode: str = "constant", value: float | None = None) -> Signal:
        left, right, top, bottom, *others = [*map(int, pad), 0, 0]
        if mode != "constant" or value or any(others) or (self._axes == 1 and (top or bottom)):
            raise unsupported(
                {self.value.name: f"{mode} padding of {tuple(pad)}"},
                "Pad rows and columns with zeros.",
            )
        return self.signal.pad(self.value.name, (top, left), (bottom, right))

    @property
    def _axes(self) -> int:
        return len(self.value.operands[0].shape) - 2

    def _window(self, kernel: Any, stride: Any, padding: Any, dilation: Any = 1) -> Window:
        window = window_of(self.value.name, self._axes, kernel, stride or kernel, padding, dilation)
        if window.output(self.signal.shape)[-self._axes :] != self.value.shape[2:]:
            raise unsupported(
                {self.value.name: "ceil_mode=True, on an image that its windows do not fill"},
                "Set ceil_mode=False, or pad the image to a multiple of the window.",
            )
        return window

    def _even_windows(self) -> Window:
        (_, height, width), (rows, columns) = self.signal.shape, (1, *self.value.shape[2:])[-2:]
        if height % rows or width % columns:
            sizes = f"{shape_text((height, width))} to {shape_text((rows, columns))}"
            raise unsupported(
                {self.value.name: f"adaptive pooling from {sizes}"},
                "Pool to a size that divides the image's.",
            )
        size = (height // rows, width // columns)
        return Window(size, size)

    def _reduced(self, dim: Any) -> Window:
        """Rows, columns or both, as one window."""
        axes = {0} if dim is None else {int(axis) % (self._axes + 2) for axis in np.ravel(dim)}
        if min(axes) < 2:
            raise over_time(self.value)
        _, height, width = self.signal.shape
        size = (height if self._axes in axes else 1, width if self._axes + 1 in axes else 1)
        return Window(size, size)


def over_time(value: Value) -> Exception:
    return unsupported(
        {value.name: "a sum over steps, samples or channels, with weights or neurons after it"},
        "Apply the weights on each step, and sum their results.",
    )
