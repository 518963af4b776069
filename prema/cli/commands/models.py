"""`prema models`."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from npu_sim import Costs, InputError, SimConfig, load_models
from npu_sim.errors import require_known
from npu_sim.parts import MAX_DIMENSION, Model, breakdown, load_model_file
from prema.cli.options import Whole, config_options, json_option, repository_options
from prema.cli.terminal import note, print_json, print_table


@click.command()
@click.argument("name", required=False, metavar="[NAME|FILE]")
@click.option("--batch", type=Whole(1), default=1, metavar="N", help="The batch size.")
@click.option(
    "--input-length",
    type=Whole(1),
    metavar="N",
    help="The length of a sequence's input.  [default: the model's median]",
)
@click.option(
    "--output-length",
    type=Whole(1),
    metavar="N",
    help="The length of its output.  [default: the predicted one]",
)
@config_options("predictor", "hardware")
@repository_options
@json_option
def models(
    name: str | None,
    batch: int,
    input_length: int | None,
    output_length: int | None,
    config: SimConfig,
    repositories: tuple[Path, ...],
    default_latency_ms: float | None,
    as_json: bool,
) -> None:
    """List the models, or show one layer by layer.

    FILE is an ONNX model, a SCALE-Sim topology, an npu.toml or a model's folder.
    Times are simulated: isolated is the executor's, and predicted is what the scheduler is told.
    """
    costs = Costs(config.hardware, config.predictor)
    known = load_models(*repositories, default_latency_ms=default_latency_ms)
    if not name:
        chosen = [each for each in _loadable(known) if batch <= max(each.max_batch_size, 1)]
    elif name not in known and (Path(name).exists() or Path(name).suffix or Path(name).parent.name):
        # Clients could not send a batch to every such file, but its time at one can still be asked.
        chosen = [replace(load_model_file(Path(name), default_latency_ms), max_batch_size=MAX_DIMENSION)]
    else:
        require_known("model", [name], known)
        chosen = [known[name]]
    described = [
        breakdown(costs.work(each, batch, input_length or 0, output_length or 0), costs) for each in chosen
    ]
    note(*(f"Warning: model '{each['name']}': {text}" for each in described for text in each["warnings"]))
    if as_json:
        print_json(
            described[0] if name else [{k: v for k, v in each.items() if k != "layers"} for each in described]
        )
        return
    if name and described[0]["layers"]:
        _print_layers(described[0]["layers"])
        click.echo()
    header = (
        "model",
        "batch",
        "input",
        "output",
        "M MACs",
        "M weights",
        "isolated ms",
        "predicted ms",
        "utilisation",
    )
    print_table(header, map(_model_row, described))


def _loadable(known: Mapping[str, Model]) -> Iterator[Model]:
    for name in known:
        try:
            yield known[name]
        except InputError as error:
            note(f"Warning: model '{name}' cannot be loaded: {error}")


def _print_layers(layers: list[dict[str, Any]]) -> None:
    counts = ("m", "k", "n", "groups", "steps", "macs", "compute_cycles", "cycles")
    rows = (
        [each["name"], *(f"{each[key]:,}" for key in counts), f"{each['utilisation']:.1%}"] for each in layers
    )
    print_table(("layer", *counts[:5], "MACs", "compute cycles", "cycles", "utilisation"), rows)


def _model_row(model: dict[str, Any]) -> list[str]:
    return [
        model["name"],
        *(str(model[key] or "-") for key in ("batch", "input_length", "output_length")),
        *("-" if model[key] is None else f"{model[key] / 1e6:,.1f}" for key in ("macs", "parameters")),
        *(f"{model[key]:,.3f}" for key in ("isolated_ms", "predicted_ms")),
        "-" if model["utilisation"] is None else f"{model['utilisation']:.1%}",
    ]
