"""One request's time, layer by layer."""

from typing import Any

from npu_sim.models.model import Network
from npu_sim.timing.costs import Costs
from npu_sim.timing.predictor import predict_layer_cycles
from npu_sim.timing.work import Work


def breakdown(work: Work, costs: Costs) -> dict[str, Any]:
    """A layer's figures cover all its steps and the whole batch. A measured latency has no layers or MACs."""
    hardware, timing = costs.hardware, work.model.timing
    array_size = hardware.array_height * hardware.array_width
    layers: list[dict[str, Any]] = []
    macs = parameters = None
    if isinstance(timing, Network):
        stages = timing.stages(work.input_length, work.output_length)
        for stage, plans in zip(stages, costs.executor.layer_plans(stages, work.batch), strict=True):
            for layer, plan in zip(stage.layers, plans.parts, strict=True):
                layers.append(
                    {
                        "name": layer.name,
                        "m": layer.m,
                        "k": layer.k,
                        "n": layer.n,
                        "groups": layer.groups * layer.copies,
                        "steps": stage.steps,
                        "macs": layer.macs * work.batch * stage.steps,
                        "compute_cycles": plan.compute_cycles * stage.steps,
                        "cycles": plan.cycles * stage.steps,
                        "predicted_cycles": predict_layer_cycles(layer, work.batch, hardware) * stage.steps,
                        "utilisation": layer.macs * work.batch / (plan.cycles * array_size),
                    }
                )
        macs = sum(layer["macs"] for layer in layers)
        parameters = timing.embedding_parameters + sum(each.parameters for s in stages for each in s.layers)
    return {
        "name": work.model.name,
        "batch": work.batch,
        "input_length": work.input_length or None,
        "output_length": work.output_length or None,
        "macs": macs,
        "parameters": parameters,
        "cycles": work.isolated_cycles,
        "utilisation": macs and macs / (work.isolated_cycles * array_size),
        "isolated_ms": hardware.cycles_to_ms(work.isolated_cycles),
        "predicted_ms": hardware.cycles_to_ms(work.predicted_cycles),
        "warnings": list(work.model.notes),
        "layers": layers,
    }
