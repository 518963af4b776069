"""Walks a graph once, at given input sizes, and collects its layers and whatever could not be timed."""

from collections import ChainMap, Counter
from collections.abc import Iterable, Mapping, MutableMapping, Sequence
from dataclasses import replace
from itertools import groupby

from onnx import FunctionProto, GraphProto, ModelProto, NodeProto, TensorProto

from npu_sim.errors import InputError
from npu_sim.importers.onnx.operators import FREE, POOLS, PRODUCTS, VECTOR_PASSES
from npu_sim.importers.onnx.products import product_stages
from npu_sim.importers.onnx.shapes import Tensor, attributes, infer, stored_tensor
from npu_sim.importers.onnx.signature import Port, read_port
from npu_sim.models.layers import Stage
from npu_sim.models.model import MAX_LAYERS

_KNOWN_DOMAINS = ("", "ai.onnx", "com.microsoft")
_MAX_NODES = 20 * MAX_LAYERS
_MAX_DEPTH = 50
_ENDLESS_TRIPS = 2**31 - 1  # exporters write a while loop with the largest integer as its count

Tensors = Sequence[Tensor | None]
Scope = MutableMapping[str, Tensor | None]


class Walk:
    """One pass over a graph, which collects its layers and the operators that could not be timed.

    `sizes` gives every symbol of the inputs a value. A tensor whose shape is unknown is None.
    """

    def __init__(self, model: ModelProto, inputs: Iterable[Port], sizes: Mapping[str, int]) -> None:
        self.unknown: Counter[str] = Counter()
        self.unresolved: Counter[str] = Counter()
        self.notes: list[str] = []
        self.embeddings: dict[str, int] = {}
        self._sizes = sizes
        self._stages: list[Stage] = []  # one layer each
        self._waiting_passes = 0  # of operators that follow no layer
        self._nodes = self._depth = 0
        self._functions = {(each.domain, each.name, each.overload): each for each in model.functions}
        self._opset = max(
            (each.version for each in model.opset_import if each.domain in ("", "ai.onnx")), default=1
        )
        self._declared = {value.name: value for value in (*model.graph.value_info, *model.graph.output)}
        self.outputs = self._graph(model.graph, {port.name: self._sized(port) for port in inputs})

    @property
    def stages(self) -> tuple[Stage, ...]:
        """The layers found, in stages.

        Neighbours that repeat alike, as the layers of one loop do, share a stage.
        """
        merged: list[Stage] = []
        for (steps, held), group in groupby(self._stages, lambda stage: (stage.steps, stage.held_elements)):
            merged.append(Stage(tuple(stage.layers[0] for stage in group), steps, held))
        return tuple(merged)

    def _sized(self, port: Port) -> Tensor | None:
        shape = tuple(self._sizes.get(dim, -1) if isinstance(dim, str) else dim for dim in port.dims or ())
        return None if port.dims is None or -1 in shape else Tensor(port.element_type, shape, is_data=True)

    def _graph(self, graph: GraphProto, outer: Scope, arguments: Tensors = ()) -> Tensors:
        own: Scope = {each.name: stored_tensor(each) for each in graph.initializer}
        for sparse in graph.sparse_initializer:
            own[sparse.values.name] = Tensor(sparse.values.data_type, tuple(sparse.dims), is_constant=True)
        own.update(zip((value.name for value in graph.input), arguments, strict=False))
        return self._run(graph.node, ChainMap(own, outer), [value.name for value in graph.output])

    def _run(self, nodes: Iterable[NodeProto], scope: Scope, results: Iterable[str]) -> Tensors:
        self._depth += 1
        for node in nodes:
            self._nodes += 1
            if self._depth > _MAX_DEPTH or self._nodes > _MAX_NODES:
                raise InputError("the graph is too large, or its functions call themselves. Simplify it.")
            try:
                outputs = self._node(node, [scope.get(name) for name in node.input], scope)
            except InputError:
                raise
            except Exception:
                # onnx raises many kinds for a node that is malformed or does not fit its inputs.
                self.unresolved[str(node.op_type)] += 1
                outputs = []
            for index, name in enumerate(node.output):
                tensor = outputs[index] if index < len(outputs) else None
                if tensor is None and self._depth == 1 and name in self._declared:
                    tensor = self._sized(read_port(self._declared[name]))
                if name:
                    scope[name] = tensor
        self._depth -= 1
        return [scope.get(name) for name in results]

    def _node(self, node: NodeProto, inputs: Tensors, scope: Scope) -> Tensors:
        kind = node.op_type if node.domain in _KNOWN_DOMAINS else f"{node.domain}.{node.op_type}"
        function = self._functions.get((node.domain, node.op_type, node.overload))
        if function:
            arguments: Scope = dict(zip(function.input, inputs, strict=False))
            return self._run(_bind(function, node), arguments, function.output)
        if kind == "If":
            return self._branch(node, inputs[0], scope)
        if kind == "Loop":
            return self._loop(node, inputs, scope)
        if kind == "Scan":
            return self._scan(node, inputs, scope)
        is_known = kind in PRODUCTS or kind in VECTOR_PASSES or kind in FREE
        outputs: Tensors = []
        try:
            if node.domain in _KNOWN_DOMAINS and all(scope.get(name) for name in node.input if name):
                outputs = infer(node, inputs, self._opset)
        except Exception:
            if is_known:
                raise
        given = [tensor for tensor in inputs if tensor]
        is_constant = all(tensor.is_constant for tensor in given)
        is_data = node.op_type not in ("Shape", "Size") and any(tensor.is_data for tensor in given)
        layer = max((tensor.layer for tensor in given), default=-1)
        result = next((tensor for tensor in outputs if tensor), None)
        if not is_known:
            self.unknown[str(kind)] += 1
        elif result is None:
            raise ValueError("No output has a known shape.")
        elif is_data or (not is_constant and kind not in VECTOR_PASSES):  # a compiler folds the rest
            layer = self._add_work(node, inputs, result, layer)
        return [
            each and replace(each, is_constant=is_constant, is_data=is_data, layer=layer) for each in outputs
        ]

    def _add_work(self, node: NodeProto, inputs: Tensors, result: Tensor, layer: int) -> int:
        """Add a node's work to the layers, and return the layer that its outputs follow."""
        kind, first = node.op_type, inputs[0]
        if kind in PRODUCTS:
            stages = product_stages(node, inputs, result)
            if stages is None:
                self.unknown[kind] += 1
            for stage in stages or ():
                if stage.steps > 0 and stage.layers[0].macs > 0:
                    layer = self._append(stage)
        elif kind == "Gather" and first and first.is_constant and len(first.shape) == 2:
            self.embeddings[node.input[0]] = first.elements
        elif kind in VECTOR_PASSES and layer < 0:
            self._waiting_passes += VECTOR_PASSES[kind]
        elif kind in VECTOR_PASSES:
            pooled = (first.elements, result.elements) if first and kind in POOLS else None
            # A mean that keeps its axes, over the last one, is a step of normalisation: its input lives on.
            if kind.startswith("Reduce") and first and result.shape == (*first.shape[:-1], 1):
                pooled = None
            self._fuse(layer, VECTOR_PASSES[kind], pooled)
        return layer

    def _append(self, stage: Stage) -> int:
        if len(self._stages) >= MAX_LAYERS:
            raise InputError(
                f"the graph has more than {MAX_LAYERS:,} layers. Give latency_ms in npu.toml instead."
            )
        self._stages.append(stage)
        self._fuse(-1, self._waiting_passes, None)
        self._waiting_passes = 0
        return len(self._stages) - 1

    def _fuse(self, index: int, passes: int, pooled: tuple[int, int] | None) -> None:
        (layer,) = self._stages[index].layers
        elements = (
            max(pooled[1], 1) if pooled and pooled[0] == layer.output_elements else layer.output_elements
        )
        layer = layer._replace(vector_passes=layer.vector_passes + passes, output_elements=elements)
        self._stages[index] = self._stages[index]._replace(layers=(layer,))

    def _branch(self, node: NodeProto, condition: Tensor | None, scope: Scope) -> Tensors:
        options = attributes(node)
        if condition and condition.value is not None:
            return self._graph(options["then_branch" if condition.value.item() else "else_branch"], scope)
        self.notes.append("An If depends on the data: the branch with more MACs is timed.")
        before, trials = self._stages, []
        for name in ("then_branch", "else_branch"):
            self._stages = list(before)
            outputs = self._graph(options[name], scope)
            trials.append((self._stages, outputs))
        self._stages, outputs = max(
            trials, key=lambda trial: sum(stage.steps * stage.layers[0].macs for stage in trial[0])
        )
        return [each and replace(each, value=None, is_constant=False, is_data=True) for each in outputs]

    def _loop(self, node: NodeProto, inputs: Tensors, scope: Scope) -> Tensors:
        count, carried = inputs[0], inputs[2:]
        trips = int(count.value.item()) if count and count.value is not None else _ENDLESS_TRIPS
        if trips >= _ENDLESS_TRIPS:
            self.notes.append("A Loop's number of turns depends on the data: one turn is timed.")
            trips = 1
        else:
            self.notes.append("A Loop is timed for all its turns, each with the shapes of the first.")
        counters = [Tensor(TensorProto.INT64, ()), Tensor(TensorProto.BOOL, ())]
        outputs = self._repeat(node, scope, [*counters, *carried], trips)[1:]
        return [*outputs[: len(carried)], *(_stacked(each, 0, trips) for each in outputs[len(carried) :])]

    def _scan(self, node: NodeProto, inputs: Tensors, scope: Scope) -> Tensors:
        options = attributes(node)
        states = len(inputs) - options["num_scan_inputs"]
        arguments, trips = list(inputs[:states]), 0
        for tensor, axis in zip(
            inputs[states:], options.get("scan_input_axes", [0] * len(inputs)), strict=False
        ):
            if tensor is None:
                raise ValueError("A scanned input's shape is unknown.")
            shape = list(tensor.shape)
            trips = shape.pop(axis)
            arguments.append(replace(tensor, shape=tuple(shape)))
        outputs = self._repeat(node, scope, arguments, trips)
        scanned = zip(outputs[states:], options.get("scan_output_axes", [0] * len(outputs)), strict=False)
        return [*outputs[:states], *(_stacked(each, axis, trips) for each, axis in scanned)]

    def _repeat(self, node: NodeProto, scope: Scope, arguments: Tensors, trips: int) -> Tensors:
        start = len(self._stages)
        changing = [each and replace(each, value=None, is_constant=False, is_data=True) for each in arguments]
        outputs = self._graph(attributes(node)["body"], scope, changing)
        self._stages[start:] = [
            stage._replace(steps=stage.steps * max(trips, 1)) for stage in self._stages[start:]
        ]
        return outputs


def _stacked(tensor: Tensor | None, axis: int, count: int) -> Tensor | None:
    if tensor is None:
        return None
    axis %= len(tensor.shape) + 1
    return replace(tensor, shape=(*tensor.shape[:axis], count, *tensor.shape[axis:]), value=None)


def _bind(function: FunctionProto, call: NodeProto) -> Iterable[NodeProto]:
    """The function's nodes, with the caller's attributes in place and the inputs that it omits left out."""
    given = {each.name: each for each in (*function.attribute_proto, *call.attribute)}
    omitted = set(function.input) - {
        name for name, actual in zip(function.input, call.input, strict=False) if actual
    }
    for original in function.node:
        node = NodeProto()
        node.CopyFrom(original)
        node.input[:] = ["" if name in omitted else name for name in original.input]
        del node.attribute[:]
        for attribute in original.attribute:
            source = given.get(attribute.ref_attr_name) if attribute.ref_attr_name else attribute
            if source:
                node.attribute.append(source)
                node.attribute[-1].name = attribute.name
        yield node
