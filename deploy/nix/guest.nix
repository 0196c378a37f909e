# What a NixOS system needs to be a sandbox. worker/drivers/vm/shared/recipe does the same for Debian.
{ lib, pkgs, ... }:
let
  serial = if pkgs.stdenv.hostPlatform.isAarch64 then "ttyAMA0" else "ttyS0";
  relay = builtins.path {
    name = "relay";
    path = ../../worker/agent/relay;
    filter = path: type: builtins.match ".*\\.py" path != null;
  };
  sshdConfig = pkgs.writeText "traforetto-sshd.conf" ''
    HostKey /run/traforetto/host_key
    AuthorizedKeysFile /run/traforetto/authorized_keys
    AuthenticationMethods publickey
    PermitRootLogin no
    PrintMotd no
    SetEnv LANG=C.UTF-8 PATH=/run/wrappers/bin:/run/current-system/sw/bin
    # The worker serves the guest's proxy by a remote forward, whose port a dead session must give up.
    AllowTcpForwarding yes
    ClientAliveInterval 15
    ClientAliveCountMax 4
    Subsystem sftp internal-sftp
  '';
  sshd = "${pkgs.openssh}/bin/sshd -f ${sshdConfig}";
in
{
  boot.loader.grub.enable = false;
  boot.initrd.kernelModules = [ "virtio_pci" "virtio_blk" "virtio_net" "virtio_rng" "qemu_fw_cfg" ];
  # systemd would otherwise put an sshd of its own on vsock.
  boot.kernelParams = [ "console=${serial}" "net.ifnames=0" "systemd.ssh_auto=no" ];
  fileSystems."/" = {
    device = "/dev/vda";
    fsType = "ext4";
    options = [ "noatime" "discard" ];
  };

  # The worker is the only way out, and the relay writes /etc/resolv.conf.
  networking.useDHCP = false;
  networking.resolvconf.enable = false;
  networking.firewall.enable = false;
  services.timesyncd.enable = false;

  users.allowNoPasswordLogin = true;
  users.groups.sshd = { };
  users.users.sshd = {
    isSystemUser = true;
    group = "sshd";
  };
  users.users.admin = {
    isNormalUser = true;
    hashedPassword = "*"; # no password, and not locked
  };
  security.sudo.extraConfig = ''
    Defaults env_keep += "HTTP_PROXY HTTPS_PROXY NO_PROXY http_proxy https_proxy no_proxy NODE_USE_ENV_PROXY"
    Defaults !fqdn, !use_pty
    admin ALL=(ALL:ALL) NOPASSWD: ALL
  '';
  environment.systemPackages = [ pkgs.git pkgs.python3 ];

  systemd.services.traforetto-setup = {
    description = "Traforetto's keys and network";
    wantedBy = [ "multi-user.target" "network-online.target" ];
    before = [ "network-online.target" ];
    path = [ pkgs.gnutar pkgs.iproute2 pkgs.kmod pkgs.python3 ];
    environment.PYTHONPATH = "${pkgs.linkFarm "traforetto-relay" [ { name = "relay"; path = relay; } ]}";
    script = builtins.readFile ./guest-setup.sh;
    serviceConfig = {
      Type = "oneshot";
      RemainAfterExit = true;
      StandardError = "journal+console"; # which a failed create shows
    };
  };

  systemd.services.traforetto-sshd = {
    description = "Traforetto's way in";
    wantedBy = [ "multi-user.target" ];
    requires = [ "traforetto-setup.service" ];
    after = [ "traforetto-setup.service" "systemd-user-sessions.service" "suid-sgid-wrappers.service" ];
    script = ''
      if [ -e /run/traforetto/vsock ]; then
        exec ${pkgs.socat}/bin/socat VSOCK-LISTEN:22,fork,backlog=64 'EXEC:${sshd} -i,nofork'
      fi
      exec ${sshd} -D
    '';
    postStart = "echo 'traforetto: ready' >/dev/${serial}";
    serviceConfig = {
      Restart = "always";
      # Commands run in this unit, and neither a new sshd nor one command's end may take the others along.
      KillMode = "process";
      OOMPolicy = "continue";
      TasksMax = "infinity";
    };
  };
  systemd.services."serial-getty@${serial}".enable = lib.mkDefault false;
}
