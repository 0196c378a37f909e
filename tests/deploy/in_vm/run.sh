# Runs in the VM of test_systemd.py. $1 is the part to try.
set -eu
exec >/dev/console 2>&1
cd /srv/in
export HOME=/root PATH=/opt/traforetto/bin:/usr/sbin:/usr/bin TRAFORETTO_TEST_REQUIRE_TOOLS=1
[ "$(stat -fc %T /sys/fs/cgroup)" = cgroup2fs ]
systemctl start basic.target
pip install -q --no-index --no-deps ./*.whl
pytest="pytest -v --tb=short --color=no -p no:cacheprovider --timeout=1200"

case $1 in
service)
    useradd --system traforetto
    install -d -m 750 -g traforetto /etc/traforetto
    cp deploy/systemd/*.service /etc/systemd/system
    cp deploy/systemd/*.toml /etc/traforetto
    $pytest tests/deploy/in_vm/walls.py::TestTheUnits
    ;;
user)
    useradd --create-home ada
    loginctl enable-linger ada
    systemctl start "user@$(id -u ada)"
    runuser -u ada -- env HOME=/home/ada XDG_RUNTIME_DIR="/run/user/$(id -u ada)" \
        systemd-run --user --quiet --wait --pipe --same-dir --setenv=PATH="$PATH" --setenv=TRAFORETTO_TEST_REQUIRE_TOOLS \
        /opt/traforetto/bin/$pytest tests/deploy/in_vm/walls.py::TestFromAUsersShell
    ;;
kvm)
    modprobe kvm-amd
    $pytest tests/deploy/in_vm/kvm.py
    ;;
esac
echo "all of $1 passed"
