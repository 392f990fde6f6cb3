#!/usr/bin/env bash
# Runs the engine's tests and a small fit on 64-bit ARM, emulated on Linux by qemu-user.
#
#   on_arm.sh PYTHON FOLDER [arguments for pytest]
#
# FOLDER gets an ARM build of PYTHON's version from conda-forge, and the pinned packages' wheels.
set -euo pipefail
cd "$(dirname "$0")/../.."
python=$1
version=$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
mkdir -p "$2"
home=$(cd "$2" && pwd)/$version
shift 2

for program in qemu-aarch64 micromamba; do
  if ! command -v $program >/dev/null; then
    echo "$program is not on the PATH. Install qemu-user and micromamba." >&2
    exit 2
  fi
done

if ! cmp -s requirements.txt "$home/requirements.txt"; then
  rm -rf "$home"
  micromamba create --yes --quiet --no-pyc --platform linux-aarch64 --prefix "$home" \
    --override-channels --channel conda-forge "python=$version" libstdcxx 'sysroot_linux-aarch64>=2.28'
  platforms=(--platform manylinux2014_aarch64)
  for minor in $(seq 17 28); do platforms+=(--platform "manylinux_2_${minor}_aarch64"); done
  # odfpy has no wheel, and these tests need neither it nor the tools for linting and browsing.
  grep -Ev '^(odfpy|playwright|ruff|mypy|debugpy)==' requirements.txt >"$home/wheels.txt"
  "$python" -m pip install --quiet --no-deps --only-binary :all: "${platforms[@]}" --upgrade \
    --target "$home/lib/python$version/site-packages" --requirement "$home/wheels.txt"
  # Python takes this for its own executable, so the processes that it starts are emulated too.
  cat >"$home/bin/emulated" <<END
#!/bin/sh
exec qemu-aarch64 -cpu "\${QEMU_CPU:-neoverse-n1}" -L "$home/aarch64-conda-linux-gnu/sysroot" \\
  -E LD_LIBRARY_PATH="$home/lib" -0 "\$0" "$home/bin/python$version" "\$@"
END
  chmod +x "$home/bin/emulated"
  cp requirements.txt "$home"
fi

# The C compiler here makes code for the host.
export PYTHONPATH=$PWD PYTENSOR_FLAGS="cxx=,base_compiledir=$home/cache" CALIB_CACHE=$home/cache
export NUMBA_CACHE_DIR=$home/cache OPENBLAS_NUM_THREADS=1
unset PYTHONDONTWRITEBYTECODE
"$home/bin/emulated" -c 'import platform; assert platform.machine() == "aarch64"'
[ $# -gt 0 ] || set -- tests/compiler tests/ode tests/inference/test_trajectories.py tests/platforms/test_whole_fit.py
"$home/bin/emulated" -m pytest -m 'not slow' "$@"
