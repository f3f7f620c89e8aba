#!/bin/sh
# Runs the kernels' tests under AddressSanitizer and UBSan, on a copy of the package. Needs GCC.
# With the SIMDe headers (Debian: libsimde-dev) the AVX-512 loops are emulated, so any x86 processor runs them.
set -eu
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cp -r rpstream tests/kernels/*.py tests/conftest.py "$scratch"
cd "$scratch"
rm -f rpstream/kernels/*.so

emulate=
if echo '#include <simde/x86/avx512.h>' | gcc -E - >/dev/null 2>&1; then emulate=-DEMULATE_AVX512; fi
gcc -shared -fPIC -O1 -g -Wall -Wextra -Werror -Wno-psabi $emulate \
    -fsanitize=address,undefined -fno-sanitize-recover=all \
    -I"$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')" \
    rpstream/kernels/c/*.c -o rpstream/kernels/_loops.abi3.so

# Python does not free everything at exit, so leaks cannot be told apart.
export LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)" ASAN_OPTIONS=detect_leaks=0
"$python" -c 'from rpstream.kernels import _loops as c; assert c.__file__.startswith(__import__("os").getcwd()); print(*c.instruction_sets())'
"$python" -m pytest -q -p no:cacheprovider test_*.py
