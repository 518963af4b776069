import pytest

from loadgen.runs.read import read_run
from npu_sim.errors import InputError


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def run(run_of):
    rows = ["0.000001,long,low,=1+1", '2,short,high,"é,""x"""', "3,mid,medium,"]
    return run_of(rows, mechanism="kill").requiring(["p99<1s"])


def test_a_run_read_and_written_again_has_the_same_bytes(run, other_server_run, made_run, tmp_path):
    often = made_run(
        1, pauses=" ".join(f"{n}:{n}:{n + 1}:{n + 1}" for n in range(1, 40000, 2)), preemptions=20000
    )
    unsent = made_run(2, status=5, npu=-1, latency_ns=-1, queue_ns=-1, preemptions=-1)
    for number, each in enumerate((run, other_server_run, unsent, often)):
        each.write(tmp_path / f"a{number}", timeline=True)
        read_run(tmp_path / f"a{number}").write(tmp_path / f"b{number}", timeline=True)
        assert files(tmp_path / f"a{number}") == files(tmp_path / f"b{number}")


@pytest.mark.parametrize(
    ("name", "damage", "words"),
    [
        ("summary.json", None, "has no summary.json"),
        ("summary.json", lambda text: text[:99], "cut short"),
        ("summary.json", lambda text: text.replace('version": 1', 'version": 2'), "Upgrade"),
        ("summary.json", lambda text: text.replace('"weights"', '"w"'), "damaged"),
        ("requests.csv", None, "requests.csv"),
        ("requests.csv", lambda text: text[:-1], "cut short"),
        ("requests.csv", lambda text: "".join(text.splitlines(True)[:-1]), "cut short"),
        ("requests.csv", lambda text: text.replace(":k", ":x"), "line 2, column 'pauses'"),
    ],
)
def test_a_damaged_folder_gets_one_line(run, tmp_path, name, damage, words):
    run.write(tmp_path / "run")
    path = tmp_path / "run" / name
    path.write_text(damage(path.read_text())) if damage else path.unlink()
    with pytest.raises(InputError, match=words) as caught:
        read_run(tmp_path / "run")
    assert "\n" not in str(caught.value) and "InputError" not in str(caught.value)
