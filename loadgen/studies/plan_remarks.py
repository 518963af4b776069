"""What a plan says beside its answers: its warnings, and its notes."""

from loadgen.records.beyond import beyond_warnings
from loadgen.records.verdict import parse_requirement
from loadgen.studies.arguments import TRITON_NOTE, load_reference
from loadgen.studies.plan_search import Answer, Question
from loadgen.traces.pools import busiest


def plan_notes(question: Question) -> list[str]:
    """What to bear in mind when reading the answers."""
    notes = [TRITON_NOTE] if any(config.as_triton for config in question.configs) else []
    workload, reference = question.workloads[0], load_reference(question.configs)
    if question.npus and (reference or any(pool.name for pool in workload.pools)):
        under = f", under {reference}, so that equal loads are equal arrivals" if reference else ""
        notes.append(f"Each load is that of {workload.describe_busiest(question.npus)}{under}.")
    return notes


def rule_warnings(question: Question) -> list[str]:
    """A warning of each rule that the search cannot be trusted with."""
    return [
        f"{text} asks for worse service, while the search takes more capacity to be no worse, so it may "
        "miss an answer. Check the rule's sign."
        for text in question.requirements
        if parse_requirement(text).asks_for_worse
    ]


def measurement_warnings(question: Question, answer: Answer) -> list[str]:
    """A warning if a scheduler's answer, or its last try if it has none, went beyond what was measured."""
    counts = answer.beyond_measured.get(answer.step or question.last_step, {})
    return [f"{answer.name}: {text}" for text in beyond_warnings(counts)]


def answer_warnings(question: Question, answer: Answer) -> list[str]:
    """A warning if a scheduler passes while overloaded, and one if its bottleneck is off the NPUs."""
    workload, step = question.workloads[0], answer.step
    if not workload.trace.span_s:
        return []
    npus = question.npus or step or question.max_npus
    if question.npus:
        workload = workload.at_load(question.value(step or question.last_step), npus)
    workload = question.under(answer.config, workload, npus)
    pool, load = busiest(workload.pools, npus), workload.offered_load(npus) or 0
    warnings = []
    if step and round(load, 6) > 1:
        warnings.append(
            f"{answer.name} passes at a load above 1, counting each request's time alone. Unless batching "
            "makes up for that, its queue grows, and a longer trace may fail."
        )
    if not pool.per_npu and (question.npus or not step or load > 1):
        warnings.append(
            f"{answer.name}: the bottleneck is {pool.describe(npus)}, at a load of {load:.3g}, and more NPUs "
            "cannot help there. Raise the count in that model's instance_group."
        )
    return warnings
