"""The convolutional networks, with the dimensions of their original papers."""

import math

from npu_sim.models.layers import Layer, Stage, dense


class _Builder:
    """Follows a square feature map through a network."""

    def __init__(self, side: int) -> None:
        self.side = side
        self.channels = 3
        self.layers: list[Layer] = []

    def conv(
        self, name: str, filters: int, size: int, stride: int = 1, *, groups: int = 1, padded: bool = True
    ) -> None:
        side = math.ceil(self.side / stride) if padded else (self.side - size) // stride + 1
        m, k = filters // groups, size * size * self.channels // groups
        self.layers.append(
            Layer(name, m, k, side**2, self.channels * self.side**2, filters * side**2, groups)
        )
        self.side, self.channels = side, filters

    def pool(self, side: int, fused_layers: tuple[int, ...] = (-1,)) -> None:
        """Pool down to `side`: one more pass over the outputs of the layers that make the feature map."""
        for index in fused_layers:
            layer = self.layers[index]
            self.layers[index] = layer._replace(
                output_elements=layer.m * layer.groups * side**2, vector_passes=layer.vector_passes + 1
            )
        self.side = side

    def classify(self, *widths: int) -> tuple[Stage, ...]:
        inputs = self.channels * self.side**2
        for number, width in enumerate(widths, 1):
            self.layers.append(dense(f"fc{number}", inputs, width))
            inputs = width
        return (Stage(tuple(self.layers)),)


def alexnet() -> tuple[Stage, ...]:
    """AlexNet, with its two groups, on a 227 x 227 image."""
    net = _Builder(227)
    net.conv("conv1", 96, 11, 4, padded=False)
    net.pool(27)
    net.conv("conv2", 256, 5, groups=2)
    net.pool(13)
    net.conv("conv3", 384, 3)
    net.conv("conv4", 384, 3, groups=2)
    net.conv("conv5", 256, 3, groups=2)
    net.pool(6)
    return net.classify(4096, 4096, 1000)


# Filters of each branch: 1x1, 3x3 reduce, 3x3, 5x5 reduce, 5x5, pool projection.
_INCEPTION = {
    "3a": (64, 96, 128, 16, 32, 32),
    "3b": (128, 128, 192, 32, 96, 64),
    "4a": (192, 96, 208, 16, 48, 64),
    "4b": (160, 112, 224, 24, 64, 64),
    "4c": (128, 128, 256, 24, 64, 64),
    "4d": (112, 144, 288, 32, 64, 64),
    "4e": (256, 160, 320, 32, 128, 128),
    "5a": (256, 160, 320, 32, 128, 128),
    "5b": (384, 192, 384, 48, 128, 128),
}
_POOL_AFTER_INCEPTION = {"3b": 14, "4e": 7, "5b": 1}


def googlenet() -> tuple[Stage, ...]:
    """GoogLeNet (Inception v1), without its auxiliary classifiers."""
    net = _Builder(224)
    net.conv("conv1", 64, 7, 2)
    net.pool(56)
    net.conv("conv2_reduce", 64, 1)
    net.conv("conv2", 192, 3)
    net.pool(28)
    for block, (ones, reduce3, threes, reduce5, fives, projection) in _INCEPTION.items():
        channels = net.channels
        for branch in (
            [("1x1", ones, 1)],
            [("3x3_reduce", reduce3, 1), ("3x3", threes, 3)],
            [("5x5_reduce", reduce5, 1), ("5x5", fives, 5)],
            [("pool_projection", projection, 1)],
        ):
            net.channels = channels
            for name, filters, size in branch:
                net.conv(f"inception{block}_{name}", filters, size)
        net.channels = ones + threes + fives + projection
        if block in _POOL_AFTER_INCEPTION:
            net.pool(_POOL_AFTER_INCEPTION[block], fused_layers=(-6, -4, -2, -1))
    return net.classify(1000)


def vgg16() -> tuple[Stage, ...]:
    """VGG-16: thirteen 3 x 3 convolutions and three dense layers."""
    net = _Builder(224)
    for block, (filters, depth) in enumerate([(64, 2), (128, 2), (256, 3), (512, 3), (512, 3)], 1):
        for number in range(1, depth + 1):
            net.conv(f"conv{block}_{number}", filters, 3)
        net.pool(net.side // 2)
    return net.classify(4096, 4096, 1000)


def mobilenet() -> tuple[Stage, ...]:
    """MobileNet v1 at full width."""
    net = _Builder(224)
    net.conv("conv1", 32, 3, 2)
    blocks = [
        (64, 1),
        (128, 2),
        (128, 1),
        (256, 2),
        (256, 1),
        (512, 2),
        *[(512, 1)] * 5,
        (1024, 2),
        (1024, 1),
    ]
    for number, (filters, stride) in enumerate(blocks, 1):
        net.conv(f"depthwise{number}", net.channels, 3, stride, groups=net.channels)
        net.conv(f"pointwise{number}", filters, 1)
    net.pool(1)
    return net.classify(1000)


def resnet50() -> tuple[Stage, ...]:
    """ResNet-50 v1.5, as torchvision and MLPerf have it: the stride is on the 3 x 3 convolution."""
    net = _Builder(224)
    net.conv("conv1", 64, 7, 2)
    net.pool(56)
    for group, (width, depth) in enumerate([(64, 3), (128, 4), (256, 6), (512, 3)], 2):
        for block in range(1, depth + 1):
            name, stride = f"res{group}_{block}", 2 if block == 1 and group > 2 else 1
            if block == 1:
                block_input = net.side, net.channels
                net.conv(f"{name}_shortcut", 4 * width, 1, stride)
                net.side, net.channels = block_input
            net.conv(f"{name}_reduce", width, 1)
            net.conv(f"{name}_3x3", width, 3, stride)
            net.conv(f"{name}_expand", 4 * width, 1)
    net.pool(1)
    return net.classify(1000)
