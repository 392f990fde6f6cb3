#!/usr/bin/env bash
# Tests calib with the oldest version of each dependency that pyproject.toml allows.
#
#   lower_bounds.sh PYTHON FOLDER [arguments for pytest]
#
# FOLDER gets an environment for PYTHON's version. What those dependencies need is at its newest.
set -euo pipefail
cd "$(dirname "$0")/../.."
python=$1
version=$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
mkdir -p "$2"
home=$(cd "$2" && pwd)/$version
shift 2

if ! cmp -s pyproject.toml "$home/pyproject.toml"; then
  "$python" -m venv --clear "$home"
  "$home/bin/python" -m pip install --quiet uv
  "$home/bin/uv" pip compile --quiet pyproject.toml --extra dask --resolution lowest-direct \
    --python "$home/bin/python" --no-header --no-annotate --output-file "$home/oldest.txt"
  "$home/bin/uv" pip install --quiet --python "$home/bin/python" --requirement "$home/oldest.txt" \
    --editable . pytest hypothesis odfpy openpyxl playwright xlwt
  cp pyproject.toml "$home"
fi

export CALIB_CACHE=$home/cache
unset PYTHONDONTWRITEBYTECODE
# Between them, these use every dependency.
[ $# -gt 0 ] || set -- tests/platforms tests/compiler tests/ode/test_differential_equation.py \
  tests/io tests/likelihoods tests/report tests/results tests/cli tests/support tests/parallel \
  tests/studyfile/test_study_files.py tests/test_promises.py
"$home/bin/python" -m pytest -m 'not slow' "$@"
