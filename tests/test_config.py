import pytest

from scripts import settings_reference
from vista.config.load import Config, all_keys, bundled_recipes, load_config
from vista.errors import VistaError


@pytest.mark.parametrize("name", sorted(bundled_recipes().keys() - {"default"}))
def test_bundled_recipes_set_a_model(name):
    assert load_config(recipe=name).chosen()["model"]


def test_the_default_recipe_is_the_defaults():
    assert load_config(recipe="default").model_dump() == Config().model_dump()


@pytest.mark.parametrize("name", bundled_recipes())
def test_the_default_recipe_undoes_each_other(name):
    before = load_config(recipe=name, overrides=["model.architecture=din"]).chosen()
    after = load_config(before, "default")
    assert (dict(after.model), dict(after.train)) == (dict(Config().model), dict(Config().train))


@pytest.mark.parametrize("key", all_keys())
def test_null_returns_any_key_to_its_default(key):
    section, name = key.split(".")
    config = load_config({section: {name: "anything"}}, None, [f"{key}=null"])
    assert config.model_dump() == Config().model_dump()


def test_a_map_is_replaced_whole_and_a_longer_key_changes_one_entry():
    def after(setting):
        remembered = {"data": {"hash_rows": {"a": 1, "b": 2}}, "train": None}
        return load_config(remembered, None, [f"data.hash_rows{setting}"]).data.hash_rows

    assert [after(each) for each in ("={c: 3}", "={}", ".c=3", ".a=null")] == [
        {"c": 3},
        {},
        {"a": 1, "b": 2, "c": 3},
        {"b": 2},
    ]


def test_the_production_recipe_is_the_papers():
    model = load_config(recipe="production").model
    assert (model.summarizer_layers, model.ranker_layers, model.seeds, model.dim) == (
        3,
        3,
        128,
        256,
    )
    assert (model.attention, model.recent, model.direct) == ("qla", 0, False)


@pytest.mark.parametrize(
    ("setting", "expected"),
    [
        ("data.user=0", 0),
        ("data.user=UserID", "UserID"),
        ("data.user=no", "no"),
        ("data.user=007", "007"),
        ("data.delimiter=::", "::"),
        ("data.delimiter=|", "|"),
        ("data.time_format=%d/%m/%Y", "%d/%m/%Y"),
        ("data.tasks=[a,b]", ["a", "b"]),
        ("train.learning_rate=1e-4", 1e-4),
        ("train.refit=false", False),
        ("train.max_steps=null", None),
    ],
)
def test_overrides_mean_what_they_say(setting, expected):
    section, key = setting.partition("=")[0].split(".")
    assert getattr(getattr(load_config(overrides=[setting]), section), key) == expected


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("train.worker=2", "Unknown configuration key train.worker. Did you mean train.workers"),
        ("trian.workers=2", "key trian.workers. Did you mean train.workers"),
        ("train.worker=null", "Unknown configuration key train.worker"),
        ("trian=null", "Unknown configuration key trian"),
        ("train.workers=0", "train.workers: Input should be greater than 0"),
        ("model.heads=5", r"heads \(5\) must divide dim"),
        ("data.tasks=click", r"such as \[click\]"),
        ("train.workers", "key=value"),
    ],
)
def test_a_bad_setting_is_named(setting, message):
    with pytest.raises(VistaError, match=message):
        load_config(overrides=[setting])


def test_the_reference_of_settings_is_up_to_date():
    assert settings_reference.PAGE.read_text() == settings_reference.page(), "run `make docs`"
