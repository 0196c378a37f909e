# Ordinary work on a Debian machine, as its root. Each task prints its name, its exit status and its last line.
# The first argument is an address that serves `page`.
export DEBIAN_FRONTEND=noninteractive site=$1
cd /root

task() {
    output=$(timeout 300 bash -eo pipefail -c "$2" 2>/tmp/complaint </dev/null)
    status=$?
    echo "$1|$status|$(echo "$output" | tail -n 1)"
    [ $status = 0 ] || echo "$1: $(tail -n 5 /tmp/complaint)" >&2
}

task update 'apt-get -qq update; echo updated'
task install 'apt-get -qqy install cron nginx-light openssh-server postgresql redis-server sudo >/dev/null; dpkg --audit; echo installed'
task postgresql 'service postgresql start >/dev/null; until pg_isready -q; do sleep 0.2; done; su postgres -c "psql -Atc \"select 6 * 7\""'
task database 'sudo -u postgres createdb shop; sudo -u postgres psql -Atq shop -c "create table t as select generate_series(1, 1000) n" -c "select sum(n) from t"'
task nginx 'sed -i "s/80 default/8080 default/" /etc/nginx/sites-available/default; service nginx start >/dev/null; echo served > /var/www/html/note; curl -s localhost:8080/note; ps -o user= -C nginx | sort -u | xargs'
task redis 'service redis-server start >/dev/null; until redis-cli ping >/dev/null; do sleep 0.2; done; redis-cli incr n'
task cron 'service cron start >/dev/null; echo "* * * * * true" | crontab -u nobody -; crontab -u nobody -l'
task sqlite 'sqlite3 db "pragma journal_mode=wal" "create table t(n)" "insert into t values (7)" "select n from t"'
task useradd 'groupadd team; useradd -m -s /bin/bash -G team ann; stat -c %U:%G /home/ann; id ann'
task su 'su nobody -s /bin/sh -c id'
task login 'su - ann -c "echo \$HOME \$(umask) \$(id -Gn)"'
task password 'echo ann:secret | chpasswd; useradd -m bob; su bob -c "echo secret | su ann -c whoami"'
task sudo 'echo "ann ALL=(ALL) NOPASSWD: ALL" > /etc/sudoers.d/ann; su ann -c "sudo id"'
task no-sudo 'su bob -c "sudo -n id" || echo refused'
task ssh 'service ssh start >/dev/null; su ann -c "mkdir -m 700 ~/.ssh; cd ~/.ssh; ssh-keygen -qN \"\" -t ed25519 -f id_ed25519; cp *.pub authorized_keys; ssh -tto StrictHostKeyChecking=no localhost whoami"'
task chown 'touch owned; chown 1234:5678 owned; stat -c %u:%g owned'
task read-only 'echo old > closed; chmod 444 closed; echo new > open; cp open closed; cat closed'
task privacy 'su bob -c "cat /etc/shadow" || su bob -c "ls /root" || echo closed'
task sticky 'su ann -c "touch /tmp/anns"; su bob -c "rm -f /tmp/anns" || echo kept'
task setgid 'install -d -m 2775 -g team /srv/team; su ann -c "touch /srv/team/file"; stat -c %G /srv/team/file'
task setuid 'install -m 4755 /usr/bin/id /usr/local/bin/id-root; su bob -c "id-root -un"'
task acl 'echo shared > /srv/acl; chmod 600 /srv/acl; setfacl -m u:bob:r /srv/acl; su bob -c "cat /srv/acl"'
task setcap 'cp /bin/chown /srv/chown; setcap cap_chown+ep /srv/chown; su bob -c "/srv/chown bob /srv/acl"; stat -c %U /srv/acl'
task image-modes 'stat -c "%a %U:%G" /usr/bin/passwd /usr/bin/chage /etc/shadow /tmp /var/mail | xargs'
task tar 'tar -C /home -cf homes.tar .; mkdir homes; tar -C homes -xpf homes.tar; stat -c %U:%a homes/ann/.ssh'
task rename 'python3 -c "import os; os.rename(\"/usr/share/common-licenses\", \"/usr/share/licences\")"; ls /usr/share/licences | head -n 1'
task chroot 'mkdir -p jail; echo "int main() { return 7; }" | gcc -static -xc - -o jail/seven; chroot jail /seven || echo $?'
task make 'printf "#include <stdio.h>\nint main() { puts(\"built\"); }" > hello.c; make -s -j2 hello; ./hello'
task venv 'python3 -m venv venv; venv/bin/python -c "import multiprocessing as m; print(sum(m.Pool(2).map(abs, range(9))))"'
task git 'git init -q repo; cd repo; git -c user.name=a -c user.email=a@example.org commit -q --allow-empty -m first; git log --format=%s'
task terminal 'su ann -c "script -qc \"stat -Lc %U:%G:%a /dev/stdin\" /dev/null"'
task shared-memory 'su bob -c "echo shared > /dev/shm/note"; cat /dev/shm/note'
task signal 'su bob -c "sleep 60" & sleep 0.5; kill $(pgrep -u bob sleep); wait $! || echo $?'
task download 'curl -s http://$site/page'
task browser 'chromium --headless --no-sandbox --disable-gpu --disable-background-networking --dump-dom http://localhost:8080/ | grep -o "<title>.*</title>"'
task mount 'mount -t tmpfs none /mnt || echo refused'
task device 'mknod /root/disk b 8 0 || echo refused'
task hostname 'hostname other || echo refused'
task user-namespace 'unshare --user true && echo allowed || echo refused'
task purge 'service redis-server stop >/dev/null; apt-get -qqy purge redis-server >/dev/null; test ! -e /etc/init.d/redis-server; echo purged'
