#!/usr/bin/env bash
# Installs the system packages that the tests need, if they are missing and apt-get is there.
# Where it cannot, it says what is missing: the tests concerned then skip, or fail if CI=true.
set -euo pipefail

packages=()
# The report's tests. CENDER_BROWSER names a Chromium or Chrome that is not on the PATH.
if [[ -z "${CENDER_BROWSER:-}" && -z "$(type -P chromium google-chrome chromium-browser)" ]]; then
    packages+=(chromium fonts-dejavu-core)
fi
# The viewer's tests: a virtual screen, keys and clicks for it, software OpenGL and Qt's libraries.
viewer=(xvfb xdotool libgl1 libgl1-mesa-dri libegl1 libdbus-1-3 libfontconfig1 libglib2.0-0
    libxcb-cursor0 libxcb-icccm4 libxcb-keysyms1 libxcb-shape0 libxkbcommon-x11-0 fonts-dejavu-core)
if type -P dpkg-query >/dev/null; then
    # With what they provide, since newer releases have renamed some.
    installed="$(dpkg-query --show --showformat='${db:Status-Abbrev}${Package} ${Provides} \n' |
        grep '^ii' | tr , ' ')"
    for package in "${viewer[@]}"; do
        [[ "$installed" == *" $package "* ]] || packages+=("$package")
    done
elif [[ "$OSTYPE" == linux* && -z "$(type -P Xvfb)" ]]; then
    packages+=("${viewer[@]}")
fi
((${#packages[@]})) || exit 0

as_root() {
    if ((EUID == 0)); then "$@"; else sudo --non-interactive "$@"; fi
}

if type -P apt-get >/dev/null && as_root true 2>/dev/null; then
    echo "Installing ${packages[*]} for the tests." >&2
    apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
    as_root "${apt[@]}" update &&
        as_root "${apt[@]}" install --yes --no-install-recommends "${packages[@]}" >/dev/null &&
        exit 0
fi
echo "Some tests need these Debian packages, or their like: ${packages[*]}" >&2
