"""Options that several commands share, each spelt once."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from npu_sim import SimConfig, load_hardware
from npu_sim.errors import InputError
from npu_sim.parts import MAX_NPUS, MECHANISMS, POLICY_NAMES, PREDICTORS, PRESETS, ROUTERS
from prema.cli.terminal import note

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]


class Positive(click.ParamType):  # type: ignore[type-arg]
    """A finite number above 0; click's own range lets NaN through."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        """The number, or a usage error."""
        try:
            number = float(value)
        except ValueError:
            number = math.nan
        if not 0 < number < math.inf:
            self.fail(f"give a number above 0, not '{value}'.", param, ctx)
        return number


class Whole(click.ParamType):  # type: ignore[type-arg]
    """A whole number within bounds; click's own range would print them in every line of help."""

    name = "n"

    def __init__(self, low: int, high: float = math.inf) -> None:
        self._low, self._high = low, high

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        """The whole number, or a usage error."""
        try:
            number = int(value)
        except ValueError:
            number = None
        if number is None or not self._low <= number <= self._high:
            end = f"to {self._high:,}" if self._high < math.inf else "up"
            self.fail(f"give a whole number from {self._low} {end}, not '{value}'.", param, ctx)
        return number


def option(flag: str, *names: str, **settings: Any) -> Decorator:
    """An option that `prema serve` also takes from the environment: `--sla-factor` is PREMA_SLA_FACTOR."""
    return click.option(flag, *names, cls=_ServerEnvironmentOption, **settings)


class _ServerEnvironmentOption(click.Option):
    def resolve_envvar_value(self, ctx: click.Context) -> str | None:
        # Only for the server: a variable meant for it must not change a simulation in the same shell.
        self.envvar = (
            "PREMA_" + self.opts[0][2:].upper().replace("-", "_") if ctx.info_name == "serve" else None
        )
        return super().resolve_envvar_value(ctx)


def gathered(argument: str, build: Callable[..., Any], **options: Decorator) -> Decorator:
    """Add `options`, and pass the command one `argument` that `build` makes from their values."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_argument(**values: Any) -> Any:
            built = build(**{name: values.pop(name) for name in options})
            return command(**values, **{argument: built})

        return stacked(*options.values())(with_argument)

    return decorate


def stacked(*decorators: Decorator) -> Decorator:
    """Several decorators as one, in the order in which they would be written."""
    return lambda command: functools.reduce(lambda inner, each: each(inner), reversed(decorators), command)


def parse_weights(text: str) -> tuple[float, ...]:
    """Read the value of --weights."""
    try:
        return tuple(float(part) for part in text.split(","))
    except ValueError:
        raise InputError(f"--weights takes three numbers, such as 1,3,9, not '{text}'.") from None


def _config(weights: str = "1,3,9", hardware: str = "paper", **values: Any) -> SimConfig:
    if "," in values.get("policy", "") + values.get("mechanism", "") and ":" not in values.get("policy", ""):
        raise InputError("Give one --policy and one --mechanism. `prema compare` takes several.")
    chosen = load_hardware(hardware, lambda text: note(f"Warning: {text}"))
    config = SimConfig(weights=parse_weights(weights), hardware=chosen, **values)  # type: ignore[arg-type]
    for name in ("mechanism", "router"):
        if config.as_triton and getattr(config, name) != getattr(SimConfig, name):
            note(f"--{name} is not used: under triton each model has one queue, and nothing is preempted.")
    return config


CONFIG_OPTIONS = {
    "policy": option(
        "--policy",
        default=SimConfig.policy,
        metavar="NAME",
        help=f"Who runs next: {', '.join(POLICY_NAMES)}; or your own, as module:Class.",
    ),
    "mechanism": option(
        "--mechanism",
        default=SimConfig.mechanism,
        metavar="NAME",
        help=f"How the NPU changes hands: {', '.join(MECHANISMS)}.",
    ),
    "npus": option(
        "--npus",
        type=Whole(1, MAX_NPUS),
        default=SimConfig.npus,
        metavar="N",
        help="How many NPUs, each with its own scheduler.",
    ),
    "router": option(
        "--router",
        default=SimConfig.router,
        metavar="NAME",
        help=f"Which NPU takes a request: {', '.join(ROUTERS)}.",
    ),
    "admission_control": option(
        "--admission-control",
        is_flag=True,
        help="Reject at once a request that is predicted to miss its SLA.",
    ),
    "max_wait_ms": option(
        "--max-wait-ms",
        type=Positive(),
        default=SimConfig.max_wait_ms,
        help="Under prema-plus, the wait after which a task gets a turn before all others. "
        "A model's dynamic batcher offers one task at a time.",
    ),
    "predictor": option(
        "--predictor",
        default=SimConfig.predictor,
        metavar="NAME",
        help=f"Where the scheduler's estimates come from: {', '.join(PREDICTORS)}.",
    ),
    "hardware": option(
        "--hardware",
        default="paper",
        metavar="PRESET|FILE",
        help=f"The NPU: {', '.join(PRESETS)}, a TOML file or a SCALE-Sim .cfg.",
    ),
    "period_ms": option(
        "--period-ms", type=Positive(), default=SimConfig.period_ms, help="How often tokens are granted."
    ),
    "weights": option("--weights", default="1,3,9", metavar="L,M,H", help="Tokens of low, medium and high."),
    "sla_factor": option(
        "--sla-factor",
        type=Positive(),
        default=SimConfig.sla_factor,
        help="A request's SLA as a multiple of its isolated time, unless it has its own.",
    ),
}


def config_options(*names: str) -> Decorator:
    """Some of the scheduler's options, passed as `config`."""
    return gathered(
        "config", _config, **{name: each for name, each in CONFIG_OPTIONS.items() if name in names}
    )


scheduler_options = config_options(*CONFIG_OPTIONS)

repository_options = stacked(
    option(
        "--model-repository",
        "--model-store",
        "repositories",
        type=click.Path(path_type=Path),
        multiple=True,
        metavar="DIR",
        help="A folder of your own models, one folder each. May be repeated.",
    ),
    option("--default-latency-ms", type=Positive(), help="The time of repository models with no timing."),
)

# They go with `repository_options`, and are passed as `overlays` and `config_name`.
overlay_options = stacked(
    option(
        "--overlay",
        "overlays",
        type=click.Path(path_type=Path),
        multiple=True,
        metavar="DIR",
        help="A folder laid out as a repository, whose files win over the repository's. May be repeated.",
    ),
    option(
        "--model-config-name",
        "config_name",
        default="",
        show_default=False,
        metavar="NAME",
        help="Read a model's configs/NAME.pbtxt, where it has one, in place of config.pbtxt.",
    ),
)

seed_option = option("--seed", type=Whole(0, 2**63), default=0, metavar="N", help="Fixes every draw.")

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result alone, as JSON.")


def out_option(default: str) -> Decorator:
    """The --out option, whose help names this default."""
    return click.option(
        "--out",
        type=click.Path(path_type=Path),
        metavar="DIR",
        help=f"The folder to write.  [default: {default}]",
    )
