"""Flags, OGAM_* variables and the TOML file, as far as the options that a run is given."""

import pytest
from typer.main import get_command

from ogam_core.errors import InputError
from pipeline.cli.app import app
from pipeline.run import assembly


@pytest.fixture
def options(monkeypatch, tmp_path):
    def options(*arguments, file=None, **variables):
        given = []
        monkeypatch.setattr(assembly, "run", lambda options, stop, owns_process: given.append(options))
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        if file is not None:
            (tmp_path / "ogam.toml").write_text(file)
            arguments = (*arguments, "--config", str(tmp_path / "ogam.toml"))
        app(["run", *arguments], standalone_mode=False)
        return given[0]

    return options


def test_flags_override_variables_which_override_the_file(options):
    file = 'store = "file"\nblock_rows = 1\ncandidates = 1\nworkers = 1\nuntil_end = true'
    variables = {"OGAM_BLOCK_ROWS": "2", "OGAM_CANDIDATES": "2", "OGAM_UNTIL_END": "false"}
    given = options("a.csv", "--candidates", "3", "--keep-going", file=file, **variables)
    assert (given.workers, given.block_rows, given.model) == (1, 2, {"candidates": 3})
    assert (given.store, given.until_end, given.keep_going) == ("file", False, True)


def test_a_file_can_say_all_that_flags_can(options):
    numbers = {"power": 1.5, "shape": 2, "candidates": 3, "half_life": 1e6, "warmup_rows": 10, "workers": 2}
    numbers |= {"search_rows": 9, "block_rows": 7, "block_seconds": 0.5, "checkpoint_seconds": 9}
    words = {"format": "csv", "encoding": "cp1252", "delimiter": ";", "decimal": ",", "date_order": "dmy"}
    words |= {"fetch": "workers", "quoting": "none", "memory": "6GB"}
    arguments, lines = ["a b.csv", "c.csv"], ['source = ["a b.csv", "c.csv"]']
    for flag in get_command(app).commands["run"].params:
        if flag.name in ("source", "config", "scheduler"):
            continue
        value = numbers.get(flag.name) or words.get(flag.name, flag.name)
        arguments += [flag.opts[0]] if flag.is_flag else [flag.opts[0], str(value)]
        lines.append(f"{flag.name} = {'true' if flag.is_flag else repr(value)}")
    assert options(file="\n".join(lines)) == options(*arguments)


def test_variables_alone_configure_a_run(options, tmp_path):
    (tmp_path / "other.toml").write_text('formula = "y ~ x"\nport = 1  # the scheduler\'s')
    variables = {"OGAM_SOURCE": "kafka://h:1/t", "OGAM_STORE": "m", "OGAM_NA": "?,-"}
    given = options(**variables, OGAM_CONFIG=str(tmp_path / "other.toml"))
    assert (given.sources, given.store, given.model) == (["kafka://h:1/t"], "m", {"formula": "y ~ x"})
    assert list(given.files.na) == ["?", "-"]


def test_kafka_settings_come_from_the_table_and_then_from_variables(options):
    file = '[kafka]\nsasl.username = "me"\n"sasl.password" = "old"\ncheck.crcs = true\nfetch.min.bytes = 5'
    given = options("a.csv", "--store", "m", file=file, OGAM_KAFKA_SASL_PASSWORD="hunter2")
    expected = {
        "sasl.username": "me",
        "sasl.password": "hunter2",
        "check.crcs": "true",
        "fetch.min.bytes": "5",
    }
    assert given.kafka == expected
    assert "hunter2" not in repr(given)


def test_a_flag_for_workers_sets_aside_a_configured_scheduler(options):
    given = options("a.csv", "--store", "m", "--workers", "3", file='scheduler = "tcp://127.0.0.1:1"')
    assert (given.workers, given.scheduler) == (3, None)
    with pytest.raises(InputError, match="not both"):
        options("a.csv", "--store", "m", "--workers", "3", "--scheduler", "tcp://127.0.0.1:1")


@pytest.mark.parametrize(
    ("file", "message"),
    [
        ("blok_rows = 5", "Did you mean 'block_rows'"),
        ("block_rows = 2.5", "`block_rows` in .*ogam.toml"),
        ("block_rows = 0", "`block_rows` in"),
        ("workers = true", "`workers` in"),
        ('until_end = "perhaps"', "`until_end` in"),
        ('formula = ["a", "b"]', "single value"),
        ("checkpoint_seconds = nan", "--checkpoint-seconds"),
        ('kafka = "broker"', "must be a table"),
        ("formula = y ~ x", "not valid TOML.*line 1"),
    ],
)
def test_a_wrong_file_is_refused_naming_the_key(options, file, message):
    with pytest.raises(InputError, match=message):
        options("a.csv", "--store", "m", file=file)


def test_a_wrong_variable_is_refused_by_its_name(options):
    with pytest.raises(InputError, match="OGAM_WORKERS"):
        options("a.csv", "--store", "m", OGAM_WORKERS="many")


def test_a_misspelt_variable_draws_a_warning(options, caplog):
    options("a.csv", "--store", "m", OGAM_BLOCK_ROW="5", OGAM_TEST_DATA="elsewhere")
    assert [record.args for record in caplog.records] == [("OGAM_BLOCK_ROW", "OGAM_BLOCK_ROWS")]
