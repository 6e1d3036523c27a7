import os
import pickle

import datasets
import numpy as np
import pytest
import torch
from PIL import Image

import certdw
from certdw.core.storage import InputError
from certdw.datasets.samples import digits_on_photographs

DIGITS = digits_on_photographs(150)
X, Y = DIGITS.x_train, DIGITS.y_train
QUICK = {"seed": 0, "rehearsal": False}


def hugging_face(rows=slice(None)):
    features = datasets.Features({"image": datasets.Image(), "label": datasets.ClassLabel(names=list("abcdefghij"))})
    return datasets.Dataset.from_dict({"image": list(map(Image.fromarray, X[rows])), "label": Y[rows]}, features)


def is_marked(images):
    return 0.5 < np.abs(np.stack(list(map(np.asarray, images))).astype(int) - X).mean() < 5


def test_every_form_gives_one_release_and_comes_back_as_it_was_given():
    tensors = torch.tensor(X).permute(0, 3, 1, 2) / 255
    forms = [
        (X, Y),
        (tensors, torch.tensor(Y)),
        torch.utils.data.TensorDataset(tensors, torch.tensor(Y)),
        hugging_face(),
    ]
    given = [certdw.mark(data, f"{n}.npz", f"{n}.key", **QUICK) for n, data in enumerate(forms)]
    arrays, as_tensors, dataset, table = (commitment.data for commitment in given)
    release = np.load("0.npz")
    assert len(set(given)) == 1 and is_marked(release["x_train"]) and np.array_equal(release["y_train"], Y)
    assert arrays[0].dtype == np.uint8 and np.array_equal(arrays[0], release["x_train"])
    assert torch.allclose(as_tensors[0], torch.tensor(arrays[0]).permute(0, 3, 1, 2) / 255)
    images, labels = next(iter(torch.utils.data.DataLoader(dataset, 150)))
    assert torch.equal(images, as_tensors[0]) and torch.equal(labels, as_tensors[1])
    assert table.features == forms[3].features and np.array_equal(table[7]["image"], arrays[0][7])
    assert len(pickle.dumps(given[0])) < 200


def test_a_folder_takes_pictures_with_names_for_classes():
    items = [(Image.fromarray(x), f"../{'abcdefghij'[y]}") for x, y in zip(X, Y, strict=True)]
    images, labels = zip(*certdw.mark(items, "release", "key", **QUICK).data, strict=True)
    assert is_marked(images) and list(labels) == [label for _, label in items] and len(os.listdir("release")) == 10


def test_a_saved_data_set_is_released_in_its_own_form_without_its_cache(certdw):
    hugging_face().save_to_disk("a")
    datasets.load_from_disk("a").map(lambda row: row)
    assert any(name.startswith("cache") for name in os.listdir("a"))
    certdw("mark", "a", "--out", "release", "--key", "key", "--no-rehearsal")
    release = datasets.load_from_disk("release")
    assert is_marked(release["image"]) and list(release["label"]) == Y.tolist()
    assert release.features == hugging_face().features and len(os.listdir("release")) == 3
    assert "traced" in certdw("trace", "release", "--key", "key")


def test_the_splits_of_a_hugging_face_data_set_stay():
    test = hugging_face(slice(20)).map(lambda row: {"image": row["image"].rotate(90)})
    marked = certdw.mark(datasets.DatasetDict({"train": hugging_face(), "test": test}), "release", "key", **QUICK).data
    assert is_marked(marked["train"]["image"]) and np.array_equal(marked["test"][3]["image"], test[3]["image"])


class Augmented(torch.utils.data.Dataset):
    def __len__(self):
        return 150

    def __getitem__(self, number):
        return torch.rand(3, 8, 8), number % 2


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ((X / 127.5 - 1, Y), "not normalised"),
        ((X, Y[1:]), "150 images and 149 labels"),
        ((X.reshape(150, -1), Y), "is no grey or colour image"),
        ((X[:20], Y[:20]), "^the data: too small"),
        (([X[0], X[1, 1:], X[2]], [0, 1, 0]), "differ in size"),
        (Augmented(), "random transforms"),
        (iter([]), "give a path"),
    ],
)
def test_what_cannot_be_marked_is_refused_with_its_cause(data, cause):
    with pytest.raises(InputError, match=cause):
        certdw.mark(data, "release.npz", "key")
    assert not os.listdir()


def test_a_preview_takes_arrays():
    certdw.preview((X, Y), "page.html")
    assert os.listdir() == ["page.html"]
