import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxbio as jb

SAMPLE = Path(__file__).parents[1] / "samples" / "state-v1.json"


def pi(variable="S", feed="F"):
    return jb.PI({variable: 2.0}, 0.5, loops={feed: variable}, bounds={feed: (0.0, 10.0)}, kp=1.0, ki=2.0)


def test_the_first_format_still_loads():
    state = jb.load_state(SAMPLE, pi().init({}))
    # The integral 0.25 grows by 0.5 * 1, so the input is 1 * 1 + 2 * 0.75.
    assert pi().step(state, 1.0, {"S": 1.0})[0]["F"] == 2.5


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_was_saved_again_on_windows_loads(tmp_path, encoding):
    (tmp_path / "state.json").write_text(SAMPLE.read_text(), encoding=encoding, newline="\r\n")
    assert jb.load_state(tmp_path / "state.json", pi().init({})).integrals["F"] == 0.25


@pytest.mark.parametrize(("state", "wrong"), [(np.int32(7), 7.5), (np.int32(7), 2**40), (True, "false")])
def test_a_count_or_a_flag_is_never_coerced(tmp_path, state, wrong):
    path = tmp_path / "state.json"
    jb.save_state(path, {"a": state})
    document = json.loads(path.read_text())
    document["arrays"]["a"]["values"] = [wrong]
    path.write_text(json.dumps(document))
    with pytest.raises(jb.JaxbioError, match="damaged: 'a' holds"):
        jb.load_state(path, {"a": state})


def test_any_pytree_of_numbers_comes_back_to_the_last_digit(tmp_path):
    def state(seed):
        values = np.append(np.random.default_rng(seed).normal(size=3), [np.nan, -np.inf])
        return {
            "values": values,
            "rest": (np.int32(seed), seed > 0, np.zeros((0, 2)), None),
            "key": jax.random.key(seed),
        }

    jb.save_state(tmp_path / "state.json", state(7))
    loaded = jb.load_state(tmp_path / "state.json", state(0))
    assert loaded.pop("key") == jax.random.key(7)
    np.testing.assert_equal(loaded, {name: state(7)[name] for name in loaded})


def test_the_state_of_another_controller_is_refused(tmp_path):
    with pytest.raises(jb.JaxbioError, match="another controller or observer: it lacks 'integrals/G'"):
        jb.load_state(SAMPLE, pi(feed="G").init({}))
    jb.save_state(tmp_path / "state.json", np.zeros(3))
    with pytest.raises(jb.JaxbioError, match=r"float64\[3\] there and float64\[4\] here"):
        jb.load_state(tmp_path / "state.json", np.zeros(4))
    with pytest.raises(jb.JaxbioError, match="Pass its state"):
        jb.save_state(tmp_path / "state.json", pi())


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:60], "not valid JSON"),
        (lambda text: json.dumps({**json.loads(text), "version": 2}), "Upgrade jaxbio"),
        (lambda text: text.replace("0.25", "0.25, 1.0"), "damaged: 'integrals/F' does not hold a list of 1"),
        (lambda text: text.replace("0.25", "null"), "damaged: 'integrals/F' holds null"),
        (lambda text: text.replace("0.25", "true"), "damaged: 'integrals/F' holds true"),
    ],
)
def test_a_damaged_file_is_named(tmp_path, spoil, message):
    (tmp_path / "state.json").write_text(spoil(SAMPLE.read_text()))
    with pytest.raises(jb.JaxbioError, match=message):
        jb.load_state(tmp_path / "state.json", pi().init({}))
