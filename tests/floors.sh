#!/bin/sh
# Runs the tests in a new environment, with the oldest release of each dependency that pyproject.toml allows.
set -eu
python=$1
shift
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
grep -oE '"[A-Za-z0-9._-]+>=[0-9.]+' pyproject.toml | grep -v setuptools | sed 's/"//; s/>=/==/' >"$scratch/floors.txt"
"$python" -m venv "$scratch/venv"
"$scratch/venv/bin/pip" install --quiet --no-compile --constraint "$scratch/floors.txt" --editable '.[dev]'
"$scratch/venv/bin/pytest" -q -n auto --dist worksteal "$@"
