"""Loading and unloading, with all that follows from it for ensembles.

An ensemble holds the very models that are served under its steps' names, which is why direct requests and steps
share a queue. So whenever a model is replaced or goes, each ensemble above it is linked again or goes too.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

from npu_sim.errors import InputError
from npu_sim.parts import Model, check_no_cycle, missing_step

from ..errors import BadRequestError
from .entries import Entry, Failure, Stage
from .sources import Listing


class Change:
    """Works out the next table of models on a copy of the present one. It reads files, so it may block.

    `failures` has each model that it could not load, including those that are served as they were.
    """

    def __init__(self, entries: Mapping[str, Entry], listing: Listing, *, as_triton: bool) -> None:
        self.entries = dict(entries)
        self.failures: dict[str, Failure] = {}
        self._listing = listing
        self._as_triton = as_triton
        self._read: set[str] = set()

    def load(self, configs: Mapping[str, str | None]) -> None:
        """Load or reload these models and their steps. Each name has what stands in for its config.pbtxt, or None."""
        for name, config_json in configs.items():
            if name not in self._read and not self._carries_on(name, config_json):
                self._load(name, config_json, ())
            if name in self.entries:
                self.entries[name] = replace(self.entries[name], by_name=True)
        self._relink(self._read - self.failures.keys())

    def forget(self, names: Collection[str]) -> None:
        """Stop serving models whose folders have gone. Nobody waits for them, so the server is ready without them."""
        for name in names:
            if name in self.entries:
                self.entries[name] = replace(self.entries[name].unloaded(), spoils_readiness=False)
        for name in _ensembles_above(self.entries, names):
            absent = [step for step in self.entries[name].steps if not self._versions(step)]
            if absent:
                self._take_down(name, self._lack_of_step(name, absent[0]))

    def _load(self, name: str, config_json: str | None, loading: Sequence[str]) -> None:
        """`loading` are the ensembles that wait for this model. If it fails, what was served stays served."""
        self._read.add(name)
        wanted = replace(
            self.entries.get(name, Entry()),
            steps=(),
            config_json=config_json,
            fingerprint=self._listing.fingerprint(name),
        )
        outcome = self._listing.steps(name, config_json, as_triton=self._as_triton)
        failure: Failure | None
        if isinstance(outcome, Failure):
            failure = outcome
        else:
            wanted = replace(wanted, steps=outcome)
            failure = self._load_steps(name, outcome, loading) or self._link(name, wanted)
        if failure is not None:
            self.failures[name] = failure
            if name in self._listing and not wanted.versions:
                self.entries[name] = wanted.failed(failure)

    def _load_steps(self, name: str, steps: Iterable[str], loading: Sequence[str]) -> Failure | None:
        loading = [*loading, name]
        for step in steps:
            try:
                check_no_cycle(loading, step)
            except InputError as error:
                return Failure(Stage.STEPS, str(error))
            if step in self._read or step not in self._listing:
                continue
            entry = self.entries.get(step, Entry())
            if not entry.versions or self._is_stale(step, entry):
                self._load(step, entry.config_json, loading)
        return None

    def _carries_on(self, name: str, config_json: str | None) -> bool:
        """Whether a model is unchanged, and has sequences or instances that reading it again would throw away."""
        entry = self.entries.get(name, Entry())
        if not entry.versions or entry.steps or config_json != entry.config_json or name not in self._listing:
            return False
        model = entry.versions[-1]
        has_state = self._as_triton or model.on_host or model.sequences is not None
        return has_state and entry.fingerprint == self._listing.fingerprint(name)

    def _is_stale(self, name: str, step: Entry) -> bool:
        """Whether a step's files have changed, or its tensors come from its ensembles, which may have."""
        return bool(step.versions[-1].tensor_advice) or step.fingerprint != self._listing.fingerprint(name)

    def _link(self, name: str, wanted: Entry) -> Failure | None:
        """Read a model over its steps as they are served now, and serve it."""
        for step in wanted.steps:
            if not self._versions(step):
                return self._lack_of_step(name, step)
        try:
            for step in wanted.steps:
                self._check_below(step, [name])
        except InputError as error:
            return Failure(Stage.STEPS, str(error))
        outcome = self._listing.read(name, self._versions, wanted, as_triton=self._as_triton)
        if isinstance(outcome, Failure):
            return outcome
        self.entries[name] = wanted.serving(outcome)
        return None

    def _check_below(self, name: str, above: Sequence[str]) -> None:
        """Refuse a reload that would close a cycle through ensembles which are already served."""
        check_no_cycle(above, name)
        for step in self.entries[name].steps if name in self.entries else ():
            self._check_below(step, [*above, name])

    def _versions(self, name: str) -> Sequence[Model]:
        return self.entries[name].versions if name in self.entries else ()

    def _lack_of_step(self, name: str, step: str) -> Failure:
        if step not in self._listing:
            return Failure(Stage.STEPS, str(missing_step(name, step, self._listing)))
        entry = self.entries.get(step, Entry())
        reason = f"ensemble '{name}' depends on '{step}', which is not loaded: {entry.reason}"
        return Failure(Stage.STEPS, reason, is_tritons=entry.failure is not None and entry.failure.is_tritons)

    def _relink(self, replaced: Collection[str]) -> None:
        """Bring the ensembles above these models into line with them, including those that waited for them."""
        for name in _ensembles_above(self.entries, replaced):
            entry = self.entries[name]
            if entry.versions and self._is_linked(entry):
                continue
            if not entry.versions and not all(map(self._versions, entry.steps)):
                continue
            failure = self._link(name, entry)
            if failure is not None:
                self._take_down(name, failure)
            elif not entry.versions:
                self.failures.pop(name, None)

    def _is_linked(self, ensemble: Entry) -> bool:
        return all(step.model in self._versions(step.model.name) for step in ensemble.versions[-1].steps)

    def _take_down(self, name: str, failure: Failure) -> None:
        self.entries[name] = self.entries[name].failed(failure)
        self.failures[name] = failure


def unloads_dependents(parameters: Mapping[str, object]) -> bool:
    """What the parameters of an unload request say about an ensemble's steps."""
    asked = parameters.get("unload_dependents", False)
    if not isinstance(asked, bool):
        raise BadRequestError("invalid value type for 'unload_dependents' parameter: give true or false")
    return asked


def without(entries: Mapping[str, Entry], name: str, *, and_steps: bool) -> dict[str, Entry]:
    """The table once a model is unloaded. Its ensembles go too, and wait for it to come back.

    With `and_steps`, so do the steps below it that were not loaded by name and that no served ensemble uses.
    """
    left = dict(entries)
    if name not in left:
        return left
    for above in _ensembles_above(entries, [name]):
        if left[above].versions:
            left[above] = left[above].serving(())
    going = [name]
    while going:
        gone = going.pop()
        steps, left[gone] = left[gone].steps, left[gone].unloaded()
        if and_steps:
            used = {step for entry in left.values() if entry.versions for step in entry.steps}
            going += [step for step in steps if step in left and step not in used and not left[step].by_name]
    return left


def _ensembles_above(entries: Mapping[str, Entry], names: Iterable[str]) -> list[str]:
    """The ensembles that use these models at any depth, each after those that it uses."""
    users: dict[str, list[str]] = {}
    for name, entry in entries.items():
        for step in entry.steps:
            users.setdefault(step, []).append(name)
    outermost_first: list[str] = []
    seen: set[str] = set()
    path = [("", iter([user for name in names for user in users.get(name, ())]))]
    while path:
        user = next((each for each in path[-1][1] if each not in seen), None)
        if user is None:
            outermost_first.append(path.pop()[0])
        else:
            seen.add(user)
            path.append((user, iter(users.get(user, ()))))
    return outermost_first[-2::-1]
