#!/bin/sh
# Builds the sdist, installs a wheel made from it outside the checkout, and runs the command from there.
# The dependencies are borrowed from the given Python, which saves installing them twice.
set -eu
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
"$1" -m build --sdist --outdir "$scratch" . >"$scratch/log" 2>&1 || { cat "$scratch/log"; exit 1; }
cd "$scratch"
"$1" -m venv venv
packages() { "$1" -c 'import sysconfig; print(sysconfig.get_path("purelib"))'; }
packages "$1" >"$(packages venv/bin/python)/borrowed.pth"
venv/bin/pip install --quiet --no-deps --ignore-installed rpstream-*.tar.gz
venv/bin/python -c 'import rpstream, sys; assert rpstream.__file__.startswith(sys.prefix)'

venv/bin/rpstream demo
printf 'mass1,mass2\n35,35\n' >bank.csv
venv/bin/rpstream replay --simulate 20 --inject 10,35,35,20 --bank bank.csv -o triggers.h5 | grep 'events: 1'
venv/bin/rpstream report triggers.h5 -o report.html
