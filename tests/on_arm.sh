#!/usr/bin/env bash
# Run the kernels' tests as arm64 under qemu, on a CPU with `sdot` and on one without: `make test-arm`.
# It needs Debian or Ubuntu with qemu-user-static, and installs nothing outside FOLDER. Emulation
# shows whether the code is right, and not how quick it is.
set -euo pipefail
folder=$(realpath -m "${1:?usage: on_arm.sh FOLDER}")
cd "$(dirname "$0")/.."

fetch_python() {
    local apt="$folder/apt"
    mkdir -p "$apt/lists/partial" "$apt/archives/partial" "$folder/root"
    : >"$apt/installed"
    cat >"$apt/settings" <<SETTINGS
APT::Architecture "arm64";
APT::Architectures { "arm64"; };
Dir::Cache "$apt";
Dir::State::Lists "$apt/lists";
Dir::State::status "$apt/installed";
SETTINGS
    apt-get -c "$apt/settings" -qq update
    apt-get -c "$apt/settings" -qq install --download-only --no-install-recommends \
        python3 libstdc++6 libgomp1
    find "$apt/archives" -name '*.deb' -exec dpkg --extract {} "$folder/root" \;
}

fetch_packages() {
    local version
    version=$(readlink "$folder/root/usr/bin/python3")
    python3 -m pip install --quiet --no-compile --only-binary :all: --target "$folder/packages" \
        --python-version "${version#python}" --platform manylinux2014_aarch64 \
        --platform=manylinux_2_2{4,6,7,8}_aarch64 . pytest hypothesis
    rm -r "$folder/packages/lshdask"  # the tests are of the working tree
}

on_cpu() {
    local cpu=$1
    shift
    PYTHONHOME="$folder/root/usr" PYTHONPATH="$PWD:$folder/packages" NUMBA_CACHE_DIR="$folder/kernels" \
        qemu-aarch64-static -cpu "$cpu" -L "$folder/root" "$folder/root/usr/bin/python3" "$@"
}

[ -d "$folder/root/usr" ] || fetch_python
[ -d "$folder/packages" ] || fetch_packages
python3 tests/compare_scores.py "$folder/native.npy"
for cpu in neoverse-n1 cortex-a72; do
    on_cpu "$cpu" -c "from lshdask.cpu.hardware import has_sdot; print('$cpu, sdot:', has_sdot())"
    on_cpu "$cpu" -m pytest -q -p no:cacheprovider -k "plain_numpy or brute_force" \
        tests/test_metrics.py tests/cpu tests/hashing tests/search tests/paper
    on_cpu "$cpu" tests/compare_scores.py "$folder/$cpu.npy" "$folder/native.npy"
done
