#!/bin/sh
# Install from Debian each PROGRAM:PACKAGE whose program is not on the PATH.
set -eu

missing=""
for pair in "$@"; do
    command -v "${pair%%:*}" >/dev/null || missing="$missing ${pair##*:}"
done
[ -n "$missing" ] || exit 0

if ! command -v apt-get >/dev/null; then
    echo "The tests need these packages, and there is no apt-get to install them:$missing" >&2
    exit 1
fi
sudo=""
[ "$(id -u)" = 0 ] || sudo="sudo"
echo "The tests need Debian's$missing. Installing with ${sudo:+sudo }apt-get."
echo "Debian may also start each as a system service. The tests start their own, and need none."
$sudo apt-get update -qq
# shellcheck disable=SC2086
$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing
