import numpy as np
import pytest
import torch

from tests.support import Lines, log, prepared, write
from vista.config.data import DataConfig
from vista.errors import VistaError

pytestmark = pytest.mark.usefixtures("ray_cluster")
MEANINGS = ["red running shoes jogging trainers", "history rome roman empire"]


@pytest.fixture(scope="module")
def text_model(tmp_path_factory):
    """Settings for the default model or, if that would take a download, for one of a few words."""
    from huggingface_hub import try_to_load_from_cache
    from sentence_transformers import SentenceTransformer
    from sentence_transformers.sentence_transformer.modules import StaticEmbedding
    from tokenizers import Tokenizer, models, normalizers, pre_tokenizers

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
        if try_to_load_from_cache(DataConfig().text_model, "model.safetensors"):
            yield []
            return
        topics = {word: topic for topic, words in enumerate(MEANINGS, 1) for word in words.split()}
        topics["?"] = 0
        tokenizer = Tokenizer(models.WordLevel({word: n for n, word in enumerate(topics)}, "?"))
        tokenizer.normalizer = normalizers.Lowercase()
        tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
        words = StaticEmbedding(tokenizer, torch.eye(3)[list(topics.values())])
        folder = tmp_path_factory.mktemp("text-model")
        SentenceTransformer(modules=[words], device="cpu").save(
            str(folder), create_model_card=False
        )
        yield [f"data.text_model={folder}"]


def with_table(workspace, file, table, *settings, said=None):
    write(file, {"item_id": range(len(next(iter(table.values()))))} | table)
    catalog = prepared(
        workspace, log(200, 5, 3), f"data.item_table={file}", *settings, progress=said
    ).catalog
    rows = [catalog.vocabularies["item_id"].encode_one(str(each)) for each in range(5)]
    return catalog.vectors.values[catalog.items["vector"][rows]]


def test_each_text_is_embedded_once_and_alike_ones_lie_close(workspace, tmp_path, text_model):
    titles = [
        "red running shoes",
        "jogging trainers",
        "a history of Rome",
        "jogging trainers",
        None,
    ]
    file, said = tmp_path / "items.parquet", Lines()
    settings = "data.item_text=[title]", *text_model
    first = with_table(workspace, file, {"title": titles}, *settings, said=said)
    assert "Embedded the text of 3 items" in said.text
    assert first[0] @ first[1] > first[0] @ first[2] + 0.2
    assert (first[1] == first[3]).all()
    assert not first[4].any()

    second = with_table(workspace, file, {"title": [*titles[:4], "the Roman empire"]}, said=said)
    assert "Embedded the text of 1 items" in said.text
    assert (second[:4] == first[:4]).all()
    assert np.argmax(second[:4] @ second[4]) == 2


def test_text_is_embedded_on_the_cpu_if_the_gpu_is_listed_and_fails(
    workspace, tmp_path, monkeypatch, text_model
):
    def no_kernel(*_, **__):
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "_lazy_init", no_kernel)
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_80"])
    file, said = tmp_path / "items.parquet", Lines()
    settings = "data.item_text=[title]", *text_model
    found = with_table(workspace, file, {"title": ["shoes"]}, *settings, said=said)
    assert found[0].any()
    assert "on the CPU, since PyTorch cannot use the GPU: CUDA error: no kernel" in said.text


def test_vectors_are_read_from_text_and_their_source_cannot_change(workspace, tmp_path):
    file, table = tmp_path / "items.parquet", {"v": ["[1, 2]", "3 4", "", "5,6", None]}
    found = with_table(workspace, file, table, "data.item_vector=v")
    assert found.tolist() == [[1, 2], [3, 4], [0, 0], [5, 6], [0, 0]]
    with pytest.raises(VistaError, match=r"have 3 numbers.*have 2"):
        with_table(workspace, file, {"v": ["1 2 3"] * 5})
    with pytest.raises(VistaError, match="not what this workspace was prepared with"):
        with_table(workspace, file, {"w": table["v"]}, "data.item_vector=w")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([[1.0], [1.0, 2.0]], "of 1 numbers and of 2"),
        ([[1.0, None]], "missing or not finite"),
        (["one two"], "lists of numbers"),
        ([""], "No item has any"),
    ],
)
def test_bad_vectors_are_refused(workspace, tmp_path, values, message):
    with pytest.raises(VistaError, match=message):
        with_table(workspace, tmp_path / "items.parquet", {"v": values}, "data.item_vector=v")
    assert workspace.current("data") is None
