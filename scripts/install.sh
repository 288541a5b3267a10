# Sourced by the other scripts: finds what this machine lacks, and installs it on Debian and its kin.
# shellcheck shell=bash

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit

# Without this, Mesa prints an error about Wayland each time that an instance is made.
export XDG_RUNTIME_DIR=${XDG_RUNTIME_DIR:-${TMPDIR:-/tmp}}

target=${CARGO_TARGET_DIR:-target}
[[ $target == /* ]] || target=$PWD/$target

# What the tests are built with: every feature but the bundled shader compiler, whose C++ takes minutes.
# shellcheck disable=SC2034 # The scripts that source this file use it.
test_features=cli,tracing,viewer-spirv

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

has_vulkan_1_4() { grep -qE '"api_version": *"1\.([4-9]|[1-9][0-9])\.' "$1"; }

# Prints the path of a software driver's manifest. "modern" is a lavapipe with Vulkan 1.4, as Mesa 25's
# has: the system's if that is new enough, and otherwise the one that use_driver unpacks.
manifest() {
    local file files
    case $1 in
    lavapipe) files=(/usr/{,local/}share/vulkan/icd.d/lvp_icd{".$(uname -m)",}.json) ;;
    modern)
        file=$(manifest lavapipe) && has_vulkan_1_4 "$file" && echo "$file" && return
        files=("$target"/modern-driver/usr/share/vulkan/icd.d/lvp_icd{".$(uname -m)",}.json)
        ;;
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

# Unpacks Debian 12's backport of lavapipe into a folder, from the mirror that the machine uses
# already. apt works on lists of its own, so this needs no root and installs nothing.
unpack_backported_lavapipe() (
    folder=$1
    # Other vendors' repositories have a suite called bookworm too, so a source of its updates comes first.
    # shellcheck disable=SC2016 # apt expands these fields.
    sources=$(apt-get indextargets --no-release-info --format '$(RELEASE) $(COMPONENT) $(REPO_URI)' 2>/dev/null)
    source=$(grep -m1 '^bookworm-updates main ' <<<"$sources" || grep -m1 '^bookworm main ' <<<"$sources") || {
        echo "The modern driver is lavapipe from Mesa 25 or later. Install that: this script can fetch it" \
            "only on Debian 12, from a Debian mirror in apt's sources." >&2
        exit 1
    }
    echo "Unpacking lavapipe from bookworm-backports into $folder" >&2
    mkdir -p "${folder%/*}" && scratch=$(mktemp -d "$folder.XXXXXX") || exit
    trap 'rm -rf "$scratch"' EXIT
    cd "$scratch" && mkdir -p lists/partial unpacked || exit
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] ${source##* } bookworm-backports main" >sources.list
    apt=(apt-get -qq -o Dir::Etc::SourceList="$scratch/sources.list" -o Dir::Etc::SourceParts=-
        -o Dir::State::Lists="$scratch/lists" -o Dir::Cache="$scratch" -o APT::Sandbox::User="$(id -un)")
    "${apt[@]}" update --error-on=any >&2 || exit
    "${apt[@]}" download {mesa-vulkan-drivers,libdrm2,libdrm-amdgpu1}/bookworm-backports >&2 || exit
    for package in *.deb; do
        dpkg -x "$package" unpacked || exit
    done
    # The folder appears whole or not at all, so an interrupted run leaves nothing that looks finished.
    mv -T unpacked "$folder" || [[ -d $folder ]]
)

# Ubuntu, for one, has no chromium-common.
need_chromium() {
    [[ $(. /etc/os-release 2>/dev/null && echo "$ID") != debian ]] || need chromium-common is_installed swiftshader
}

# need_driver NAME: notes the packages of a software driver. The backport of lavapipe links to the same
# libraries as Debian 12's own.
need_driver() {
    case $1 in
    lavapipe | modern) need mesa-vulkan-drivers is_installed lavapipe ;;
    swiftshader) need_chromium ;;
    *) echo "Unknown driver \"$1\": the software drivers are lavapipe, modern and swiftshader." >&2 && exit 2 ;;
    esac
}

# use_driver NAME: makes that software driver the only one that the Vulkan loader finds.
use_driver() {
    local file backport=$target/modern-driver
    [[ $1 != modern ]] || is_installed modern || unpack_backported_lavapipe "$backport" || return
    if ! file=$(manifest "$1"); then
        echo "The $1 driver is not installed. lavapipe comes with Mesa's Vulkan drivers, and SwiftShader" \
            "with Chromium." >&2
        return 1
    fi
    export VK_DRIVER_FILES=$file VK_ICD_FILENAMES=$file
    if [[ $file == "$backport"/* ]]; then
        local libraries=("$backport"/usr/lib/*/libvulkan_lvp.so)
        export LD_LIBRARY_PATH=${libraries[0]%/*}${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}
    fi
}
