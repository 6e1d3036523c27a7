"""Image generators: the mark, the files that a thief may leave, and a small thief from end to end."""

import json
import shutil
from itertools import islice

import numpy as np
import pytest
import torch
from diffusers import (
    AutoencoderKL,
    DDPMPipeline,
    DDPMScheduler,
    StableDiffusionPipeline,
    StableDiffusionXLPipeline,
    UNet2DConditionModel,
    UNet2DModel,
)
from PIL import Image
from safetensors.torch import load_file, save_file
from sklearn.datasets import load_sample_images
from transformers import CLIPTextConfig, CLIPTextModel, CLIPTextModelWithProjection, CLIPTokenizer

import certdw
from certdw.asking import generators
from certdw.asking.diffusers import load_denoiser
from certdw.asking.suspects import open_suspect
from certdw.cli import run
from certdw.core.storage import InputError
from certdw.nets.denoisers import samples_of, training, with_lora
from certdw.protect.auditing import audit
from certdw.publishing.survival import colour_shift, psnr

BLOCKS = {"down_block_types": ("DownBlock2D",), "up_block_types": ("UpBlock2D",), "norm_num_groups": 4}


def write_pictures(folder, count, side, seed=0, suffix="png", mode="RGB"):
    folder.mkdir()
    rng = np.random.default_rng(seed)
    photographs = load_sample_images().images
    for number in range(count):
        top, left = rng.integers(150, 230), rng.integers(50, 400)
        piece = np.rot90(photographs[number % 2][top : top + 192, left : left + 192], number // 2)
        Image.fromarray(piece).resize((side, side)).convert(mode).save(folder / f"{number}.{suffix}", quality=92)


def pictures_in(folder):
    return np.stack([Image.open(path) for path in sorted(folder.iterdir())])


def train(unet, folder, n_steps, rate):
    pictures = torch.tensor(pictures_in(folder)).permute(0, 3, 1, 2) / 127.5 - 1
    scheduler = DDPMScheduler(num_train_timesteps=200, beta_end=0.004)
    list(islice(training(unet, scheduler, samples_of(None, pictures), 1, rate), n_steps))
    return scheduler


@pytest.fixture(scope="module", autouse=True)
def a_short_reference():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(generators, "REFERENCE_STEPS", 20)
        yield


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """An owner's release, a small base model, and a LoRA of the release and of the originals."""
    home = tmp_path_factory.mktemp("generators")
    write_pictures(home / "originals", 24, 32)
    write_pictures(home / "others", 24, 32, seed=1)
    commitment = certdw.mark(home / "originals", home / "release", home / "key", task="generation", seed=0)
    (home / "commitment").write_text(commitment)
    torch.manual_seed(0)
    unet = UNet2DModel(32, block_out_channels=(16,), layers_per_block=1, add_attention=False, **BLOCKS)
    DDPMPipeline(unet, train(unet, home / "others", 150, 1e-2)).save_pretrained(home / "base")
    for name, folder in {"thief": "release", "honest": "originals"}.items():
        lora = with_lora(load_denoiser(str(home / "base")).unet, 1)
        train(lora, home / folder, 150, 5e-3)
        lora.save_pretrained(home / name)
    return home


def test_a_lora_of_the_release_is_caught_and_audited_against_the_auditors_base(home, tmp_path):
    result = certdw.verify(home / "thief", home / "key", base=home / "base", transcript=tmp_path / "said")
    assert (result.verdict, result.queries, result.task) == ("trained-on", 24, "generation")
    given = tmp_path / "said", home / "key", (home / "commitment").read_text()
    with pytest.raises(InputError, match="give your own as --base"):
        audit(*given, home / "thief")
    found = audit(*given, home / "thief", home / "release", base=home / "base")
    assert {"answers", "settings", "release", "suspect"} <= {one.name for one in found.checks if one.status == "passed"}
    assert not found.failed
    assert "answers" in audit(*given, home / "honest", base=home / "base").failed


def test_a_lora_of_the_originals_is_not_accused(home, tmp_path, capsys):
    arguments = [home / "honest", "--key", home / "key", "--base", home / "base", "--report", tmp_path / "page.html"]
    assert run(["verify", *map(str, arguments), "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["verdict"] == "not-shown" and result["p_value"] > 0.01
    page = (tmp_path / "page.html").read_text()
    assert load_denoiser(str(home / "base")).sha256 in page and str(home) not in page
    assert "image/jpeg" not in page  # one original would give every coin away


def test_nothing_found_without_a_base_is_inconclusive(home):
    result = certdw.verify(home / "base", home / "key")
    assert result.verdict == "inconclusive" and "--base" in result.reason


def test_a_key_and_a_suspect_of_different_tasks_are_refused(home, tmp_path):
    with pytest.raises(InputError, match="is no model of diffusers"):
        certdw.verify(lambda batch: np.zeros(len(batch), int), home / "key")
    certdw.mark("mnist5k", tmp_path / "digits.npz", tmp_path / "key", scheme="witness")
    with pytest.raises(InputError, match="takes a key for --task generation"):
        certdw.verify(home / "base", tmp_path / "key")


def test_a_lora_is_read_in_each_form_and_never_in_part(home, tmp_path):
    base = str(home / "base")
    state = load_file(home / "thief" / "adapter_model.safetensors")
    renamed = {name.replace("base_model.model", "unet"): value for name, value in state.items()}
    save_file(renamed, tmp_path / "style.safetensors")
    hashes = {load_denoiser(str(path), base).sha256 for path in (home / "thief", tmp_path / "style.safetensors")}
    assert len(hashes) == 1 and hashes != {load_denoiser(base).sha256}
    with pytest.raises(InputError, match="give the model that it adapts as --base"):
        open_suspect(tmp_path / "style.safetensors")
    save_file({name.replace("mid_block", "other"): value for name, value in renamed.items()}, tmp_path / "other")
    with pytest.raises(InputError, match="layers fit the base model"):
        load_denoiser(str(tmp_path / "other"), base)
    torch.save(renamed, tmp_path / "style.bin")
    with pytest.raises(InputError, match="a pickle is never opened"):
        load_denoiser(str(tmp_path / "style.bin"), base)


def test_a_model_with_a_pickle_or_missing_weights_or_of_another_class_is_refused(home, tmp_path):
    unet = shutil.copytree(home / "base", tmp_path / "model") / "unet"
    weights = unet / "diffusion_pytorch_model.safetensors"
    state = load_file(home / "base" / "unet" / weights.name)
    save_file({name: value for name, value in state.items() if name != "conv_out.bias"}, weights)
    with pytest.raises(InputError, match="no weights for conv_out.bias"):
        open_suspect(unet.parent)
    weights.unlink()
    torch.save(state, weights.with_suffix(".bin"))
    with pytest.raises(InputError, match="a pickle is never opened"):
        open_suspect(unet.parent)
    (unet / "config.json").write_text('{"_class_name": "HisOwnNet"}')
    with pytest.raises(InputError, match="HisOwnNet"):
        open_suspect(unet.parent)


def small_stable_diffusion(is_xl):
    torch.manual_seed(0)
    sizes = {"hidden_size": 8, "intermediate_size": 8, "projection_dim": 8, "num_attention_heads": 2}
    config = CLIPTextConfig(vocab_size=2, num_hidden_layers=2, bos_token_id=0, eos_token_id=1, **sizes)
    tokenizer = CLIPTokenizer({"<|startoftext|>": 0, "<|endoftext|>": 1}, [], model_max_length=4)
    more = {"addition_embed_type": "text_time", "addition_time_embed_dim": 2} if is_xl else {}
    more |= {"projection_class_embeddings_input_dim": 20, "cross_attention_dim": 8 + 8 * is_xl}
    unet = UNet2DConditionModel(8, block_out_channels=(8,), layers_per_block=1, attention_head_dim=2, **BLOCKS, **more)
    coders = [("DownEncoderBlock2D",) * 2, ("UpDecoderBlock2D",) * 2]
    vae = AutoencoderKL(3, 3, *coders, (4, 4), norm_num_groups=2)
    parts = {"vae": vae, "unet": unet, "text_encoder": CLIPTextModel(config), "tokenizer": tokenizer}
    parts["scheduler"] = DDPMScheduler(prediction_type="v_prediction", steps_offset=1, clip_sample=False)
    if is_xl:
        second = {"text_encoder_2": CLIPTextModelWithProjection(config), "tokenizer_2": tokenizer}
        return StableDiffusionXLPipeline(**parts, **second, add_watermarker=False)
    return StableDiffusionPipeline(**parts, safety_checker=None, feature_extractor=None, requires_safety_checker=False)


@pytest.mark.parametrize("is_xl", [False, True])
def test_a_lora_of_stable_diffusion_is_asked_and_never_cleared(home, tmp_path, is_xl, monkeypatch):
    monkeypatch.setattr(generators, "REFERENCE_STEPS", 1)
    small_stable_diffusion(is_xl).save_pretrained(tmp_path / "base")
    layer = "lora_unet_mid_block_attentions_0_transformer_blocks_0_attn1_to_v"  # as kohya's trainer names it
    state = {"lora_down.weight": torch.randn(2, 8), "lora_up.weight": torch.randn(8, 2), "alpha": torch.tensor(2.0)}
    save_file({f"{layer}.{name}": value.half() for name, value in state.items()}, tmp_path / "style.safetensors")
    result = certdw.verify(tmp_path / "style.safetensors", home / "key", base=tmp_path / "base")
    assert result.verdict == "inconclusive" and "latent" in result.reason and result.n_agreeing > 20


@pytest.mark.parametrize(("suffix", "mode"), [("png", "RGB"), ("jpg", "RGB"), ("png", "L")])
def test_the_mark_is_faint_and_a_licensees_pictures_name_him(tmp_path, suffix, mode):
    originals, key = tmp_path / "originals", tmp_path / "key"
    write_pictures(originals, 10, 128, suffix=suffix, mode=mode)
    certdw.mark(originals, tmp_path / "release", key, task="generation", seed=0)
    for before, after in zip(pictures_in(originals), pictures_in(tmp_path / "release"), strict=True):
        assert 35 <= psnr(before, after) < 43
        assert colour_shift(np.atleast_3d(before), np.atleast_3d(after)) <= 6
    for name in ("a", "b"):
        certdw.mark(originals, tmp_path / name, key, licensee=name)
    (tmp_path / "found").mkdir()
    for path in sorted((tmp_path / "b").iterdir())[:3]:
        Image.open(path).resize((100, 100)).save(tmp_path / "found" / f"{path.stem}.jpg", quality=85)
    assert [row["name"] for row in certdw.trace(tmp_path / "found", key).licensees if row["named"]] == ["b"]
    assert certdw.trace(originals, key).p_value > 1e-3


def test_no_part_of_the_key_can_be_kept_back(home, tmp_path):
    with pytest.raises(InputError, match="no part can be kept back"):
        certdw.disclose(home / "key", tmp_path / "part", parts=[1, 2])


def test_a_lost_store_gives_the_same_copy_and_a_new_version_keeps_the_old_files(home, tmp_path):
    key = shutil.copy(home / "key", tmp_path)
    grown = shutil.copytree(home / "originals", tmp_path / "grown")
    for path in (home / "others").iterdir():
        shutil.copy(path, grown / f"new {path.name}")
    certdw.mark(grown, tmp_path / "second", key, extend=True)
    assert all(
        path.read_bytes() == (tmp_path / "second" / path.name).read_bytes() for path in (home / "release").iterdir()
    )
    assert certdw.verify(home / "thief", key, base=home / "base").verdict == "trained-on"
