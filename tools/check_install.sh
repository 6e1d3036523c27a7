#!/usr/bin/env bash
# Run `make demo` in a new clone. Then install the package from a wheel and from a git URL, each into a new environment,
# and use it away from the checkout. The wheel has the files as they are, and the others the last commit.
# Needs about 6 GB of scratch space.
set -euo pipefail
root="$(cd "$(dirname "$0")/.." && pwd)"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT
unset PYTHONPATH

echo "== make demo"
git clone --quiet "$root" "$scratch/clone"
make -C "$scratch/clone" demo PYTHON="${PYTHON:-python3}"
rm -rf "$scratch/clone"

"$root/.venv/bin/pip" wheel --quiet --no-deps --wheel-dir "$scratch" "$root"
url="$("$root/.venv/bin/python" -c 'import pathlib, sys; print(pathlib.Path(sys.argv[1]).as_uri())' "$root")"
for source in "$scratch"/certdw-*.whl "git+$url"; do
    echo "== $source"
    mkdir "$scratch/elsewhere"
    cd "$scratch/elsewhere"
    "${PYTHON:-python3}" -m venv env
    env/bin/pip install --quiet "$source"
    env/bin/certdw demo
    env/bin/certdw grid --profile smoke
    for made in demo/demo.png runs/smoke/summary.csv runs/smoke/notebooks/mnist5k-sigma-0.5.ipynb env/lib/python*/site-packages/certdw/{py.typed,plugins/baselines.py}; do
        test -e "$made" || { echo "missing: $made" >&2; exit 1; }
    done
    cd "$scratch"
    rm -rf elsewhere
done
echo "All three installations work."
