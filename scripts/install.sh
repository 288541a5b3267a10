# Sourced by the other scripts: finds what this machine lacks, and installs it on Debian and its kin.
# shellcheck shell=bash

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit

# Without this, Mesa prints an error about Wayland each time that an instance is made.
export XDG_RUNTIME_DIR=${XDG_RUNTIME_DIR:-${TMPDIR:-/tmp}}

missing=()

has_command() { command -v "$1" >/dev/null; }

has_library() {
    # Without `ldconfig` there is no telling, and the program will say so itself.
    local PATH=$PATH:/sbin:/usr/sbin
    ! has_command ldconfig || [[ $(ldconfig -p) == *"$1"* ]]
}

# has_manifest KIND PATTERN: whether the Vulkan loader would find such a file.
has_manifest() {
    local IFS=: root
    local roots="${XDG_CONFIG_HOME:-$HOME/.config}:${XDG_CONFIG_DIRS:-/etc/xdg}:/etc:/usr/local/etc"
    roots+=":${XDG_DATA_HOME:-$HOME/.local/share}:${XDG_DATA_DIRS:-/usr/local/share:/usr/share}:/opt/homebrew/share"
    for root in $roots; do
        compgen -G "$root/vulkan/$1/$2" >/dev/null && return
    done
    return 1
}

# need PACKAGE CHECK...: notes the Debian package unless the check passes.
need() { [[ " ${missing[*]:-} " == *" $1 "* ]] || "${@:2}" || missing+=("$1"); }

# A driver that is there is left alone, whoever made it.
has_driver() {
    [[ -n ${VK_DRIVER_FILES:-}${VK_ICD_FILENAMES:-}${VK_ADD_DRIVER_FILES:-} ]] || has_manifest icd.d '*.json'
}

# Prints the path of a software driver's manifest.
manifest() {
    local file files
    case $1 in
    lavapipe) files=(/usr/{,local/}share/vulkan/icd.d/lvp_icd{".$(uname -m)",}.json) ;;
    swiftshader) files=({/usr/lib{,64}/chromium{,-browser},/opt/google/chrome}/vk_swiftshader_icd.json) ;;
    esac
    for file in "${files[@]}"; do
        [[ -f $file ]] && echo "$file" && return
    done
    return 1
}

is_installed() { manifest "$1" >/dev/null; }

has_validation_layer() {
    [[ -n ${VK_LAYER_PATH:-}${VK_ADD_LAYER_PATH:-} ]] || has_manifest explicit_layer.d '*khronos_validation*.json'
}

has_shader_compiler() { has_command glslangValidator || has_command glslc; }

need_vulkan() {
    need libvulkan1 has_library libvulkan.so.1
    need mesa-vulkan-drivers has_driver
    need g++ has_command c++
    need glslang-tools has_shader_compiler
}

# built --bin|--example NAME FLAGS...: builds a program, and prints its path. VKSTAGE_CARGO_FLAGS replaces the flags,
# so that an earlier build can be reused.
built() {
    local flags=("${@:3}")
    [[ -z ${VKSTAGE_CARGO_FLAGS:-} ]] || read -ra flags <<<"$VKSTAGE_CARGO_FLAGS"
    cargo build --locked --quiet --message-format json-render-diagnostics "$1" "$2" "${flags[@]}" </dev/null |
        sed -n "s|.*\"executable\":\"\([^\"]*/$2\)\".*|\1|p"
}

install_missing() {
    if ! has_command cargo; then
        echo "Rust is missing. Install it with rustup, and run this again." >&2
        exit 1
    fi
    ((${#missing[@]})) || return 0
    if ! has_command apt-get; then
        echo "This machine seems to lack what Debian calls: ${missing[*]}" >&2
        echo "Install the same with your package manager. The Vulkan SDK has the loader, the layers and a shader compiler." >&2
        echo "Trying anyway." >&2
        return
    fi
    local as_root=()
    if ((EUID != 0)); then
        as_root=(sudo)
        has_command sudo || { echo "As root, run: apt-get install ${missing[*]}" >&2; exit 1; }
    fi
    echo "Installing with ${as_root[*]:+sudo }apt-get: ${missing[*]}" >&2
    "${as_root[@]}" apt-get update -qq >&2 || echo "Some package lists could not be updated." >&2
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" >&2
    missing=()
}
