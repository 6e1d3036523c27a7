# The light way in, with PyTorch for the CPU: conda env create -f environment.yml, conda activate certdw, certdw demo.
# These are the packages of pyproject.toml under conda-forge's names, so that pip has only certdw itself left to install.
name: certdw
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - pytorch-cpu>=2.9
  - nomkl  # OpenBLAS in the place of Intel's library, which takes 0.5 GB more
  - charset-normalizer
  - cloudpickle
  - dask-core
  - distributed
  - filelock
  - httpx
  - inflate64
  - ipykernel
  - jinja2
  - joblib
  - matplotlib-base
  - mlxtend
  - numpy
  - onnx
  - onnxruntime
  - pandas
  - papermill
  - pillow
  - pillow-heif
  - psutil
  - py-opencv
  - pyarrow
  - pycocotools
  - pydantic
  - pyyaml
  - regex
  - safetensors
  - scikit-learn
  - scipy
  - seaborn-base
  - tenacity
  - timm
  - torchvision
  - tqdm
  - typer
  - pip
  - pip:
      - --editable .
