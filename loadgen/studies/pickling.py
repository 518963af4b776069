"""Tasks and results as bytes, for workers that share no disk with us."""

import inspect
import io
import pickle
from collections.abc import Callable
from typing import Any

from npu_sim import SimConfig
from npu_sim.parts import Model, adopt_policy, builtin_models, policy_class

_ARRAY_BUILDERS = {"_reconstruct", "_frombuffer", "ndarray", "dtype", "scalar"}


class _TaskPickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Model) and builtin_models().get(value.name) is value:
            return _builtin_model, (value.name,)  # the worker's own, whose timings it has cached
        if isinstance(value, SimConfig) and ":" in value.policy_name:
            module = inspect.getmodule(policy_class(value.policy))
            assert module is not None
            source = (module.__name__, module.__file__, inspect.getsource(module))
            return _config_with_policy, (value.to_json(), policy_class(value.policy).__name__, source)
        return NotImplemented


def _builtin_model(name: str) -> Model:
    return builtin_models()[name]


def _config_with_policy(values: dict[str, Any], class_name: str, source: tuple[str, str, str]) -> SimConfig:
    adopt_policy(values["policy"], class_name, *source)
    return SimConfig.from_json(values)


def pack(function: Callable[[Any], Any], task: object) -> bytes:
    """A function and its task as bytes. The same task gives the same bytes, so they also name its result."""
    packed = io.BytesIO()
    pickler = _TaskPickler(packed, pickle.HIGHEST_PROTOCOL)
    pickler.fast = True  # no back-references, which depend on which equal strings happen to be one object
    pickler.dump((function, task))
    return packed.getvalue()


def carry_out(packed_task: bytes) -> bytes:
    """Run a packed task, in a worker, and pack its result."""
    function, task = pickle.loads(packed_task)
    return pickle.dumps(function(task), pickle.HIGHEST_PROTOCOL)


class _ResultUnpickler(pickle.Unpickler):
    """Results come back from disk, so they may hold plain data and arrays, and nothing that runs."""

    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] == "numpy" and name in _ARRAY_BUILDERS:
            return super().find_class(module, name)
        raise pickle.UnpicklingError(f"a result may not hold {module}.{name}")


def unpack_result(packed: bytes) -> Any:
    """A result from its bytes. Anything but plain data and arrays is refused."""
    return _ResultUnpickler(io.BytesIO(packed)).load()
