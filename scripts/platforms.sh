#!/usr/bin/env bash
# Tries the package on other compilers and systems, as far as Debian 12 on x86-64 allows. docs/installing.md explains.
#
#     scripts/platforms.sh clang|aarch64|windows|wheel [arguments for pytest]
#
# It needs `python3 scripts/run.py setup test`, on Python 3.11, and these Debian packages:
#     clang gcc-aarch64-linux-gnu qemu-user gcc-mingw-w64-x86-64-win32
set -euo pipefail
cd "$(dirname "$0")/.."
PYTHON=${PYTHON:-$PWD/.venv/bin/python}
WORK=${WORK:-$PWD/build/platforms}
mkdir -p "$WORK"

# Builds the package into $WORK/$1, with the compiler that the environment names.
build() {
    "$PYTHON" setup.py --quiet build --build-lib "$WORK/$1" --build-temp "$WORK/$1-objects"
}

# apt-get for the architecture $1, with lists of its own, so that the system stays as it is.
private_apt() {
    local state=$WORK/apt
    mkdir -p "$state/lists/partial" "$state/cache/archives/partial"
    touch "$state/status"
    apt-get -qq -o APT::Architecture="$1" -o APT::Architectures="$1" -o Dir::State::Lists="$state/lists" \
        -o Dir::State::status="$state/status" -o Dir::Cache="$state/cache" "${@:2}"
}

# Unpacks wheels for another system into $WORK/$1.
foreign_wheels() {
    [ -d "$WORK/$1" ] || "$PYTHON" -m pip install --quiet --only-binary :all: --target "$WORK/$1" "${@:2}"
}

try_clang() {
    CC=clang LDSHARED="clang -shared" build clang
    PYTHONPATH=$WORK/clang "$PYTHON" -P -m pytest --quiet tests/kernels "$@"
}

try_aarch64() {
    local root=$WORK/arm site=$WORK/armsite
    if [ ! -d "$root" ]; then
        private_apt arm64 update
        private_apt arm64 install --download-only --no-install-recommends python3.11-minimal libpython3.11-dev libstdc++6
        find "$WORK/apt/cache" -name '*.deb' -exec dpkg --extract {} "$root" ';'
    fi
    foreign_wheels armsite --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 \
        numpy scipy pandas statsmodels formulaic patsy narwhals joblib cloudpickle threadpoolctl tqdm pytest
    CC=aarch64-linux-gnu-gcc LDSHARED="aarch64-linux-gnu-gcc -shared" SETUPTOOLS_EXT_SUFFIX=.so \
        CPPFLAGS="-I$root/usr/include/python3.11 -idirafter $root/usr/include -I$site/numpy/_core/include" \
        LDFLAGS="-L$site/numpy/random/lib -L$site/numpy/_core/lib" build aarch64
    PYTHONPATH=$WORK/aarch64:$site qemu-aarch64 -cpu cortex-a72 -L "$root" "$root/usr/bin/python3.11" -P -m pytest \
        --quiet tests/kernels --ignore tests/kernels/test_vector_headers.py "$@"
}

# Compiles against the Windows headers of Python and NumPy. Nothing is linked, since Debian has no Python for Windows.
try_windows() {
    local python=$WORK/python-source
    if [ ! -d "$python" ]; then
        mkdir -p "$WORK/sources" "$WORK/download"
        sed 's/^Types: deb$/Types: deb-src/' /etc/apt/sources.list.d/debian.sources > "$WORK/sources/debian.sources"
        private_apt amd64 -o Dir::Etc::SourceParts="$WORK/sources" update
        (cd "$WORK/download" && private_apt amd64 -o Dir::Etc::SourceParts="$WORK/sources" source --download-only python3.11)
        mkdir "$python"
        tar -xf "$WORK"/download/*.orig.tar.?z -C "$python" --strip-components 1 --wildcards '*/Include' '*/PC/pyconfig.h'
    fi
    foreign_wheels winsite --platform win_amd64 numpy
    "$PYTHON" setup.py --quiet --version > /dev/null  # translates the kernels to C
    local native common=(-DNDEBUG -Inlmixed/_kernels -isystem "$WORK/winsite/numpy/_core/include")
    native=$("$PYTHON" -c "import sysconfig; print(sysconfig.get_path('include'))")
    mkdir -p "$WORK/windows"
    for source in build/cython/nlmixed/_kernels/*.c; do
        x86_64-w64-mingw32-gcc "${common[@]}" -DMS_WIN64 -isystem "$python/Include" -isystem "$python/PC" \
            -Wall -Werror -Wno-unused-but-set-variable -c "$source" -o "$WORK/windows/$(basename "$source" .c).o"
        # As MSVC would read it: with none of GCC's extensions. MinGW's headers need those, so these are Linux's.
        clang "${common[@]}" -isystem "$native" -fsyntax-only -fgnuc-version=0 -std=c11 \
            -Werror=gnu -Werror=vla -Werror=pointer-arith -Wno-literal-range "$source"
    done
    echo "All kernels compile for Windows."
}

# Makes a manylinux wheel from the sdist, installs it in a new environment, and runs the README's model there.
# The wheel is built with the newest dependencies and run with the oldest, as can happen to a user.
try_wheel() {
    local tools=$WORK/tools/bin user
    "$PYTHON" -m venv "$WORK/tools"
    "$tools/pip" install --quiet auditwheel patchelf
    rm -rf "$WORK/dist"
    "$PYTHON" setup.py --quiet sdist --dist-dir "$WORK/dist"
    "$PYTHON" -m pip wheel --quiet --no-deps --wheel-dir "$WORK/dist" "$WORK"/dist/*.tar.gz
    PATH=$tools:$PATH auditwheel repair --wheel-dir "$WORK/dist/repaired" "$WORK"/dist/*.whl
    user=$(mktemp -d)
    "$PYTHON" -m venv "$user"
    sed -n '/^dependencies/,/^]/s/^ *"\([a-z]*\)>=\([0-9.]*\)",$/\1==\2/p' pyproject.toml > "$WORK/oldest.txt"
    "$user/bin/pip" install --quiet --no-compile --constraint "$WORK/oldest.txt" "$WORK"/dist/repaired/*.whl
    "$user/bin/python" examples/theophylline.py
    rm -r "$user"
}

case ${1:-} in
    clang | aarch64 | windows | wheel) "try_$1" "${@:2}" ;;
    *) echo "usage: scripts/platforms.sh clang|aarch64|windows|wheel [arguments for pytest]" >&2 && exit 2 ;;
esac
