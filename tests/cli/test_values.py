"""YAML and the command line read a value alike, and change none in silence."""

import contextlib
import json
from pathlib import Path

import pytest
import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import sweep
from sweep.cli import overrides
from sweep.cli.overrides import compose_keys
from sweep.request.options.cluster_profiles import sbatch_options
from sweep.request.sources import yaml_files
from sweep.request.sources.overlay import overlay
from sweep.request.validating import read_request
from sweep.values import parameter_value
from tests.conftest import RICKER

HEAD = f"# @package _global_\nmodel: {RICKER[6:]}\n"
in_one_folder = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


def save(text, name="experiment/mine", encoding="utf-8"):
    file = Path("conf", f"{name}.yaml")
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text, encoding, newline="")
    return file


def plan(text, **keys):
    save(text, **keys)
    return sweep.run(experiment="mine", config_dir="conf", dry_run=True)


def keys_of(*arguments):
    Path("conf").mkdir(exist_ok=True)
    return overlay(*overrides.compose_keys(["--config-dir", "conf", *arguments]))


@in_one_folder
@given(
    st.from_regex(r"[+-]?[0-9._]{1,5}(e-?[0-9]|:30)?|0x1F|[Nn]o|on|TRUE|Null|2019-01-02", fullmatch=True),
    st.sampled_from(["seed", "name"]),
)
@pytest.mark.thorough
def test_a_value_means_the_same_in_a_file_and_on_the_command_line(value, key):
    typed = overrides._parse_override(
        key, overrides.to_hydra_arguments([f"{key}={value}"])[0].partition("=")[2]
    ).value()
    written = yaml_files.read_yaml(save(f"{key}: {value}"))[0][key]
    assert (type(written), written) == (type(typed), typed)


def test_numbers_are_decimal_and_exact():
    ds = plan(HEAD + "grid:\n  N0: [010, 020, 100]\nseed: 018446744073709551615\nsummary: no")
    assert ds["N0"].values.tolist() == [10, 20, 100]
    assert json.loads(ds.attrs["request"])["seed"] == 2**64 - 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("grid:\n  N0: 1:30", r"\{linspace: \[1, 30, 30\]\}"),
        ("grid:\n  N0: [500, 1,000]", "thousands"),
        ("params:\n  r: 1,5", "a decimal has a point"),
        ("params: {K: 1e40}", "too large for float32"),
        ("seed: 1.2345678901234567e18", "loses digits"),
        ("steps: 1\nsteps: 2", "line 4: the key 'steps' is there twice"),
        ("params:\n\tr: 1", "line 4 .* not tabs"),
        ("defaults: [mine]", "without end"),
    ],
)
def test_what_cannot_be_kept_is_refused(text, message):
    with pytest.raises(sweep.SweepError, match=message):
        plan(HEAD + text)


@pytest.mark.parametrize("text", ["params: {K: 1e-50}", "grid: {K: [1.00000001, 1.00000002]}"])
def test_what_float32_would_lose_gets_a_warning(text):
    with pytest.warns(sweep.SweepWarning, match="precision=float64"):
        plan(HEAD + text)


def test_a_profiles_text_stays_as_typed():
    save("time: 12:00:00\naccount: 0123\npartition: 1.10\nsbatch: {qos: no, exclusive: no}", "cluster/site")
    options = sbatch_options(keys_of("+cluster=site")["cluster"], "a")
    assert [options[key] for key in ("time", "account", "partition")] == [720, "0123", "1.10"]
    assert options["additional_parameters"] == {"requeue": True, "qos": "no"}
    profile = keys_of("+cluster=site", "cluster.account=2024_017", "cluster.sbatch={comment:1e3}", "cluster.tasks=2")
    assert profile["cluster"].items() >= {"account": "2024_017", "sbatch": {"comment": "1e3"}, "tasks": 2}.items()
    assert keys_of("fit.time=time (days)", "fit.series=[1.10,b c]")["fit"] == {
        "time": "time (days)",
        "series": ["1.10", "b c"],
    }


@pytest.mark.parametrize(
    ("start", "encoding"),
    [
        ("", "utf-8-sig"),
        ("", "utf-16"),
        ("---\n", "utf-8"),
        ("# Größe\r\n\r\n", "cp1252"),
        ("%YAML 1.1\n---\n", "utf-8"),
    ],
)
def test_an_experiment_is_read_however_it_was_saved(start, encoding):
    assert plan(start + HEAD + "replicates: 3\n", encoding=encoding).attrs["runs"] == 3


@pytest.mark.parametrize(
    ("axes", "name", "expected"),
    [
        ("gamma: [0, 0.5]", "gamma", {"values": [0, 0.5]}),
        ("gamma: {geomspace: [1, 2, 2]}", "gamma", {"geomspace": [1, 2, 2]}),
        ("m: {linspace: [0, 0.5, 2]}", "m", {"linspace": [0, 0.5, 2]}),
        ("a: [0, 1]", "a", {"values": [0, 1], "sets": ["a_x", "a_y"]}),
        ("a: {geomspace: [1, 2, 2]}", "a", {"geomspace": [1, 2, 2], "include": [0], "sets": ["a_x", "a_y"]}),
        ("m: null", "m", None),
        ("m: [0.1], gamma: '${grid.m}'", "gamma", {"values": [0.1]}),
    ],
)
def test_an_inherited_axis_can_be_replaced(axes, name, expected):
    save(f"defaults: [coexistence, _self_]\ngrid: {{{axes}}}")
    grid = keys_of("+experiment=mine")["grid"]
    assert (grid[name], list(grid)) == (expected, ["bean", "m", "gamma", "a"])


def test_inherited_cases_and_ranges():
    for axis, labels in [("[black_eye]", ["black_eye"]), ("{cases: {mung: {r_x: 3}}}", ["azuki", "black_eye", "mung"])]:
        assert plan(f"defaults: [coexistence, _self_]\ngrid: {{bean: {axis}}}")["bean"].values.tolist() == labels
    save("defaults: [latin_hypercube, _self_]\nsample: {ranges: {c: {log: [1, 2]}}}")
    ranges = keys_of("+experiment=mine")["sample"]["ranges"]
    assert (ranges["c"], ranges["b"]) == ({"log": [1, 2]}, [0.6, 1.2])


def test_a_range_is_an_axis_and_other_advice_works(call):
    assert "N0 4" in call(RICKER, "grid.N0=range(10,50,10)", "dry_run=true")
    assert keys_of("grid.r=range(0,0.31,0.1)")["grid"]["r"] == {"linspace": [0, 0.3, 4]}
    for several in ("params.N0=range(10,50,10)", "params.N0=1,2,3,4", "grid.N0=choice(1,2,3,4)"):
        advice = call(RICKER, several, code=2).split('write "')[1].partition('"')[0]
        assert "N0 4" in call(RICKER, advice, "dry_run=true")


def test_cfg_shows_the_request_as_it_will_run(call):
    shown = yaml.safe_load(call("+experiment=coexistence", "replicates=3", "grid.gamma=[0]", "--cfg", "job"))
    assert (shown["replicates"], shown["grid"]["gamma"], "overrides" in shown) == (3, {"values": [0]}, False)


@given(
    st.sampled_from(["grid.r", "name", "cluster.sbatch", "fit.time"]), st.text("01.,:[]{}()'\"\\$ range", max_size=14)
)
def test_any_override_is_read_or_refused(key, value):
    with contextlib.suppress(sweep.SweepError):
        assert overrides.to_hydra_arguments([f"{key}={value}"])[0].startswith(f"++overrides.{key}=")


@given(st.text(st.characters(min_codepoint=32, max_codepoint=0x24F), min_size=1, max_size=12))
def test_quoted_text_survives_hydra(text):
    from omegaconf import OmegaConf

    text = f"a{text}\\${{b}}\\"
    assert OmegaConf.create({"a": overrides._parse_override("a", overrides.quoted(text)).value()}).a == text


@pytest.mark.parametrize(
    ("typed", "values"),
    [
        ("range(0.1,0.4,0.1)", [0.1, 0.2, 0.3]),
        ("range(start=0.4,stop=0.1,step=-0.1)", [0.4, 0.3, 0.2]),
        ("sort(range(0.1,0.4,0.1),reverse=true)", [0.3, 0.2, 0.1]),
        ("range(1e-5,2e-5,1e-5)", [1e-5]),
        ("range(3)", [0, 1, 2]),
    ],
)
def test_a_range_of_jobs_excludes_its_end_and_holds_the_decimals_that_were_meant(typed, values):
    _, override = overrides.to_hydra_arguments(["--multirun", f"params.r={typed}"])
    jobs = OverridesParser.create().parse_overrides([override])[0].sweep_iterator()
    assert list(map(repr, jobs)) == list(map(repr, values))


def test_labels_with_accents_or_signs_are_read_in_inner_quotes():
    assert keys_of("grid.site=['forêt','>5cm']")["grid"]["site"] == ["forêt", ">5cm"]


def test_an_integer_beyond_32_bits_is_told_the_limit():
    with pytest.raises(sweep.SweepError, match=r"n=3000000001 cannot .* below 2\^31"):
        parameter_value("n", sweep.Param(1, integer=True), 3000000001)


def test_interpolations_and_labels_in_overrides():
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/a.yaml").write_text(
        "# @package _global_\nparams: {a: 2}\ngrid: {s: {cases: {1.1: {b: 1}, 1.10: {b: 2}}}}\n"
    )
    experiment = ["--config-dir", "conf", "+experiment=a", "params.c=${params.a}"]
    keys = overlay(*compose_keys([*experiment, "params.a=7", "grid.s=[1.10]"]))
    assert keys["params"] == {"a": 7, "c": 7}
    assert list(keys["grid"]["s"]["cases"]) == ["1.10"]
    with pytest.warns(sweep.SweepWarning, match="does not follow the axis"):
        compose_keys([*experiment, "grid.a=[5,7]"])

    typed, plain = (compose_keys([RICKER, f"grid.r=[{value},2]"])[1] for value in ("0.50", "0.5"))
    assert read_request(typed).resolved() == read_request(plain).resolved()


def test_overrides_deep_in_a_request_lose_nothing_in_silence():
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/a.yaml").write_text(
        "# @package _global_\n"
        "grid: {s: {cases: {wet: {b: 1}, dry: {b: 2}}}, a: [1, 2], k: '${grid.a}'}\n"
        "optimum: {parameters: {x: [0, 1], y: [0, 1]}, subject_to: {z: {below: 1, above: 0}}}\n"
    )
    experiment = ["--config-dir", "conf", "+experiment=a"]
    keys = overlay(*compose_keys([*experiment, "optimum.parameters.x=[0,2]", "optimum.subject_to.z.above=-1"]))
    assert keys["optimum"] == {"parameters": {"x": [0, 2], "y": [0, 1]}, "subject_to": {"z": {"below": 1, "above": -1}}}
    with pytest.warns(sweep.SweepWarning, match="replaces any cases"):
        compose_keys([*experiment, "grid.s.cases.wet.b=7"])
    with pytest.raises(sweep.SweepError, match="labels to keep"):
        compose_keys([*experiment, "~grid.s.cases.wet"])
    with pytest.warns(sweep.SweepWarning, match="does not follow the override of grid.a"):
        compose_keys([*experiment, "grid.a=[3,4]"])


def test_an_underscore_stays_in_a_label_and_is_ignored_in_a_number():
    cases = {"grid": {"s": {"cases": {"10": {"b": 1}, "1_0": {"b": 2}}}}}
    assert list(overlay(cases, compose_keys(["grid.s=[1_0]"])[1])["grid"]["s"]["cases"]) == ["1_0"]
    typed, plain = (compose_keys([RICKER, f"grid.K=[{value},2]"])[1] for value in ("1_000", "1000"))
    assert read_request(typed).resolved() == read_request(plain).resolved()
