import json
from pathlib import Path

import huggingface_hub
import numpy as np
import pytest
import timm
import torch
from asking import quick_key
from huggingface_hub.errors import EntryNotFoundError
from timm.models._hub import save_for_hf

from certdw.asking.suspects import open_suspect
from certdw.core.storage import InputError

key = pytest.fixture(scope="module", name="key")(quick_key)
IMAGES = np.random.default_rng(0).random((3, 3, 16, 16), np.float32)
TINY_VIT = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}


@pytest.fixture
def transformers():
    return pytest.importorskip("transformers")


@pytest.fixture
def vit(transformers):
    config = transformers.ViTConfig(**TINY_VIT, image_size=16, patch_size=8, num_labels=10)
    model = transformers.ViTForImageClassification(config).eval()
    model.save_pretrained("vit")
    return model


def edit_config(folder, **changes):
    path = Path(folder, "config.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def answers_as(suspect, model):
    expected = model(torch.tensor(IMAGES))
    return torch.allclose(open_suspect(suspect).run(IMAGES), getattr(expected, "logits", expected), atol=1e-5)


def test_a_transformers_folder_is_verified_as_it_declares(certdw, key_file, transformers, vit):
    transformers.ViTImageProcessor(size={"height": 16, "width": 16}, image_std=[0.3] * 3).save_pretrained("vit")
    assert answers_as("vit", vit) and answers_as("vit/model.safetensors", vit)
    result = json.loads(certdw("verify", "vit", "--key", key_file, "--json", "--no-certificate", "--no-search"))
    assert result["verdict"] == "inconclusive" and result["settings"]["std"] == [0.3] * 3
    assert len(result["suspect_sha256"]) == 64


def test_shards_and_half_precision(transformers):
    config = transformers.ResNetConfig(embedding_size=4, hidden_sizes=[8], depths=[1], num_labels=10)
    model = transformers.ResNetForImageClassification(config).eval().half()
    model.save_pretrained("resnet", max_shard_size="1KB")
    assert Path("resnet/model.safetensors.index.json").exists() and answers_as("resnet", model.float())


def test_a_timm_folder_and_its_copy_on_the_hub(monkeypatch):
    model = timm.create_model("test_resnet", num_classes=10, global_pool="max").eval()
    save_for_hf(model, "c0ffee", safe_serialization="both")
    edit_config(
        "c0ffee", model_args={"pretrained_cfg_overlay": {"file": "c0ffee/pytorch_model.bin"}, "pretrained": True}
    )
    fetched = []

    def download(repository, file, revision):
        fetched.append((repository, file, revision))
        if not Path("c0ffee", file).exists():
            raise EntryNotFoundError(file)
        return Path("c0ffee", file)

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    assert answers_as("c0ffee", model) and open_suspect("c0ffee").declared["size"] == (160, 160)
    assert answers_as("hf:me/net@v1", model)
    assert fetched == [("me/net", "config.json", "v1"), ("me/net", "model.safetensors", "c0ffee")]
    Path("c0ffee/model.safetensors").unlink()
    for suspect in ("c0ffee", "hf:me/net"):
        with pytest.raises(InputError, match="pytorch_model.bin is never opened"):
            open_suspect(suspect)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"auto_map": {"AutoModelForImageClassification": "mine.Net"}}, "remote code is never run"),
        ({"model_type": "mine", "auto_map": {"AutoConfig": "mine.Config"}}, "remote code is never run"),
        ({"architecture": "local-dir:vit"}, "has no architecture"),
        ({"model_type": "bert"}, "not an image classifier"),
        ({"hidden_size": 16}, "cannot be loaded"),
    ],
)
def test_a_folder_that_cannot_be_run_safely_is_refused(certdw, key_file, vit, changes, message):
    Path("vit/mine.py").write_text("open('ran', 'w')")
    edit_config("vit", **changes)
    assert message in certdw("verify", "vit", "--key", key_file, status=2) and not Path("ran").exists()


def test_a_configuration_cannot_name_other_weights(vit):
    Path("vit/adapter_model.bin").write_bytes(b"not weights")
    edit_config("vit", transformers_weights="adapter_model.bin", _attn_implementation="none_such")
    assert answers_as("vit", vit)
    Path("vit/model.safetensors").unlink()
    Path("vit/model.safetensors.index.json").write_text('{"weight_map": {"x": "adapter_model.bin"}}')
    with pytest.raises(InputError, match="does not list safetensors"):
        open_suspect("vit")


def test_a_backbone_is_not_given_a_random_head(vit):
    vit.vit.save_pretrained("backbone")
    with pytest.raises(InputError, match="no weights for classifier"):
        open_suspect("backbone")
