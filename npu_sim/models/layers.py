"""Layers as the array sees them: an (m x k) weight times a (k x n) activation."""

from typing import NamedTuple

MAX_DIMENSION = 10**9


class Layer(NamedTuple):
    """One layer for one sample; the batch multiplies `n`. With groups, `m` and `k` are those of one group."""

    name: str
    m: int
    k: int
    n: int
    input_elements: int
    output_elements: int  # after any fused pooling
    groups: int = 1  # independent products that may share a tile
    copies: int = 1  # independent products that each take tiles of their own
    vector_passes: int = 1  # fused element-wise operations on each output: activation, pooling, softmax
    has_weights: bool = True  # false for a product of two activations, where samples share nothing

    @property
    def macs(self) -> int:
        """The multiply-accumulates for one sample."""
        return self.m * self.k * self.n * self.groups * self.copies

    @property
    def parameters(self) -> int:
        """The number of weights, biases aside."""
        return self.m * self.k * self.groups * self.copies if self.has_weights else 0


class Stage(NamedTuple):
    """Layers that run in order, `steps` times over."""

    layers: tuple[Layer, ...]
    steps: int = 1
    held_elements: int = 0  # earlier outputs that stay on chip throughout, such as recurrent state


def dense(name: str, inputs: int, outputs: int, columns: int = 1, *, vector_passes: int = 1) -> Layer:
    """A fully connected layer applied to `columns` vectors."""
    return Layer(
        name, outputs, inputs, columns, inputs * columns, outputs * columns, vector_passes=vector_passes
    )


def product(name: str, m: int, k: int, n: int, *, heads: int = 1, vector_passes: int = 1) -> Layer:
    """A product of two activations, as in attention."""
    inputs, outputs = heads * k * (m + n), heads * m * n
    return Layer(name, m, k, n, inputs, outputs, heads, vector_passes=vector_passes, has_weights=False)
